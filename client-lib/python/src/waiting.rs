//! Times in seconds, and waiting without the GIL.

use std::time::Duration;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

pub(crate) fn duration(seconds: f64) -> PyResult<Duration> {
    if seconds.is_nan() || seconds < 0.0 {
        return Err(PyValueError::new_err(format!("a time is 0 seconds or more, not {seconds}")));
    }
    Ok(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
}

/// Runs `wait` without the GIL, unless the time is zero: getting the GIL back can take
/// milliseconds.
pub(crate) fn wait_for<T: Send>(
    py: Python<'_>,
    seconds: f64,
    wait: impl FnOnce(Duration) -> T + Send,
) -> PyResult<T> {
    let time = duration(seconds)?;
    Ok(if time.is_zero() { wait(time) } else { py.detach(|| wait(time)) })
}
