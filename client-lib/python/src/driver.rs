//! The work that a handle leaves for later, so as not to block.

use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use pyo3::prelude::*;

use crate::options::time;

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

    fn prompt(&self) {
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

/// Lets go of the GIL, unless there is to be no wait: getting it back can take milliseconds.
pub(crate) fn wait_for<T: Send>(
    py: Python<'_>,
    seconds: f64,
    wait: impl FnOnce(Duration) -> T + Send,
) -> PyResult<T> {
    let time = time(seconds)?;
    Ok(if time.is_zero() { wait(time) } else { py.detach(|| wait(time)) })
}
