//! The sending side.

use std::time::{Duration, Instant};

use amo::driven::{self, Stage};
use amo::{Failure, Outcome};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::driver::{Driver, wait_for};
use crate::errors::{Closed, from_error, from_failure};
use crate::options::time;

#[pyclass(frozen, module = "amo._native")]
pub(crate) struct Client(pub(crate) amo::Client);

#[pymethods]
impl Client {
    fn driver(&self) -> Driver {
        Driver(driven::Driver::for_client(&self.0))
    }

    fn sender(&self, address: &str) -> PyResult<Sender> {
        self.0.sender(address).map(Sender).map_err(from_error)
    }

    fn max_message(&self) -> usize {
        self.0.max_message()
    }
}

#[pyclass(frozen, module = "amo._native")]
pub(crate) struct Sender(amo::Sender);

#[pymethods]
impl Sender {
    fn start(&self, call: bool, message: &[u8], timeout: Option<f64>) -> PyResult<Flight> {
        let timed = timeout.map(time).transpose()?.map(|timeout| self.0.with_timeout(timeout));
        let flight = driven::Flight::start(timed.as_ref().unwrap_or(&self.0), call, message);
        Ok(Flight { flight: Some(flight), outcome: None })
    }
}

#[pyclass(module = "amo._native")]
pub(crate) struct Flight {
    /// `None` once it has ended or been closed.
    flight: Option<driven::Flight>,
    outcome: Option<Result<Py<PyBytes>, Failure>>,
}

/// It may give up early, when a queued message's deadline comes.
fn outcome(flight: &mut driven::Flight, wait: Duration) -> Option<Outcome<Vec<u8>>> {
    let start = Instant::now();
    flight.wait_sent(wait).then(|| flight.wait_timeout(wait.saturating_sub(start.elapsed())))?
}

#[pymethods]
impl Flight {
    /// The key under which it will be reported, if it is still short of that stage.
    fn watch(&self, to_the_end: bool) -> Option<usize> {
        let stage = if to_the_end { Stage::Ended } else { Stage::Sent };
        self.flight.as_ref().filter(|flight| flight.watch() < stage)?.key()
    }

    fn wait_sent(&self, py: Python<'_>, wait: f64) -> PyResult<Option<bool>> {
        let is_sent = |wait| self.flight.as_ref().is_none_or(|flight| flight.wait_sent(wait));
        Ok((is_sent(Duration::ZERO) || wait_for(py, wait, is_sent)?).then_some(true))
    }

    fn wait(&mut self, py: Python<'_>, wait: f64) -> PyResult<Option<Py<PyBytes>>> {
        if let Some(flight) = &mut self.flight {
            let Some(outcome) = wait_for(py, wait, |wait| outcome(flight, wait))? else {
                return Ok(None);
            };
            self.outcome = Some(outcome.map(|it| PyBytes::new(py, &it).unbind()).into_result());
            self.flight = None;
        }
        match &self.outcome {
            Some(Ok(reply)) => Ok(Some(reply.clone_ref(py))),
            Some(Err(failure)) => Err(from_failure(*failure, None)),
            None => Err(Closed::new_err("this message has been given up")),
        }
    }

    fn close(&mut self) {
        self.flight = None;
    }
}
