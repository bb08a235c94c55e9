//! From the library's errors and outcomes to the exceptions of `amo/_errors.py`.

use amo::Failure;
use pyo3::{PyErr, import_exception};

import_exception!(amo._errors, Error);
import_exception!(amo._errors, NotDelivered);
import_exception!(amo._errors, Unknown);
import_exception!(amo._errors, AddressError);
import_exception!(amo._errors, NoDaemon);
import_exception!(amo._errors, Refused);
import_exception!(amo._errors, Denied);
import_exception!(amo._errors, Busy);
import_exception!(amo._errors, Forked);
import_exception!(amo._errors, Closed);
import_exception!(amo._errors, Full);
import_exception!(amo._errors, Broken);
import_exception!(amo._errors, SequenceError);
import_exception!(amo._errors, TooLarge);
import_exception!(amo._errors, Unconfirmed);

pub(crate) fn from_error(error: amo::Error) -> PyErr {
    let text = error.to_string();
    match error {
        amo::Error::Address { .. } => AddressError::new_err(text),
        amo::Error::NoDaemon { .. } => NoDaemon::new_err(text),
        amo::Error::Refused(_) | amo::Error::Version(_) => Refused::new_err(text),
        amo::Error::Denied(_) => Denied::new_err(text),
        amo::Error::Busy(_) | amo::Error::TooManySenders(_) => Busy::new_err(text),
        amo::Error::Forked => Forked::new_err(text),
        amo::Error::Full(_) => Full::new_err(text),
        amo::Error::Broken(_) => Broken::new_err(text),
        amo::Error::Sequence(_) => SequenceError::new_err(text),
        amo::Error::TooLarge(_) => TooLarge::new_err(text),
        amo::Error::Unconfirmed { sequence, .. } => Unconfirmed::new_err((text, sequence)),
        _ => Error::new_err(text),
    }
}

pub(crate) fn from_failure(failure: Failure, sequence: Option<u64>) -> PyErr {
    let text = failure.to_string();
    match failure {
        Failure::NotDelivered(reason) => NotDelivered::new_err((reason.name(), text, sequence)),
        Failure::Unknown(reason) => Unknown::new_err((reason.name(), text, sequence)),
    }
}
