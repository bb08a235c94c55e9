//! The work that a handle leaves for later, so as not to block.

use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use pyo3::prelude::*;

use crate::waiting::wait_for;

#[pyclass(frozen, module = "amo._native")]
pub(crate) struct Driver(pub(crate) amo::driven::Driver);

#[pymethods]
impl Driver {
    fn fileno(&self) -> PyResult<RawFd> {
        Ok(self.0.poll_fd()?.as_raw_fd())
    }

    fn turn(&self) -> Vec<usize> {
        let mut keys = Vec::new();
        self.0.turn(&mut keys);
        keys
    }

    fn wake(&self) {
        self.0.set_timer(Duration::ZERO);
    }

    fn wait_for_room(&self, py: Python<'_>, wait: f64) -> PyResult<Option<bool>> {
        let has_room = |wait| self.0.wait_for_room(wait);
        Ok((has_room(Duration::ZERO) || wait_for(py, wait, has_room)?).then_some(true))
    }

    fn flush(&self, py: Python<'_>, wait: f64) -> PyResult<Option<bool>> {
        wait_for(py, wait, |wait| self.0.flush(wait).then_some(true))
    }
}
