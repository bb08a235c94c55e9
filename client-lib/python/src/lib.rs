//! `amo._native`, on which the package in `amo/` is built. `amo/_native.pyi` gives its types.
//!
//! Nothing here waits for longer than it is told, but for attaching. The package waits in short
//! slices, so that signal handlers run, or through a [`Driver`](driver::Driver). No lock of the
//! library is ever held by a thread that needs the GIL.

#![cfg(feature = "extension")]

mod client;
mod closable;
mod driver;
mod errors;
mod listener;
mod options;
mod stream;
mod waiting;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::client::{Client, DrivenMessage, Sender};
    #[pymodule_export]
    use crate::driver::Driver;
    #[pymodule_export]
    use crate::listener::{Listener, Receipt};
    #[pymodule_export]
    use crate::options::Options;
    #[pymodule_export]
    use crate::stream::{MessageWait, Stream};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
