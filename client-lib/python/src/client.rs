//! The sending side.

use std::time::{Duration, Instant};

use amo::driven::{self, Stage};
use amo::{Failure, Outcome};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::driver::Driver;
use crate::errors::{Closed, from_error, from_failure};
use crate::waiting::{duration, wait_for};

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
    fn start(&self, call: bool, message: &[u8], timeout: Option<f64>) -> PyResult<DrivenMessage> {
        let timed = timeout.map(duration).transpose()?.map(|timeout| self.0.with_timeout(timeout));
        let inner = driven::DrivenMessage::start(timed.as_ref().unwrap_or(&self.0), call, message);
        Ok(DrivenMessage { inner: Some(inner), outcome: None })
    }
}

#[pyclass(module = "amo._native")]
pub(crate) struct DrivenMessage {
    /// `None` once it has ended or been closed.
    inner: Option<driven::DrivenMessage>,
    outcome: Option<Result<Py<PyBytes>, Failure>>,
}

/// Waits for the outcome. It may return `None` early, when a queued message's deadline comes.
fn outcome(inner: &mut driven::DrivenMessage, wait: Duration) -> Option<Outcome<Vec<u8>>> {
    let start = Instant::now();
    inner.wait_sent(wait).then(|| inner.wait_timeout(wait.saturating_sub(start.elapsed())))?
}

#[pymethods]
impl DrivenMessage {
    /// The key under which the driver will report the message; or `None` if it has already been
    /// sent, or with `until_ended` if it has already ended.
    fn watch(&self, until_ended: bool) -> Option<usize> {
        let stage = if until_ended { Stage::Ended } else { Stage::Sent };
        self.inner.as_ref().filter(|inner| inner.watch() < stage)?.key()
    }

    fn wait_sent(&self, py: Python<'_>, wait: f64) -> PyResult<Option<bool>> {
        let is_sent = |wait| self.inner.as_ref().is_none_or(|inner| inner.wait_sent(wait));
        Ok((is_sent(Duration::ZERO) || wait_for(py, wait, is_sent)?).then_some(true))
    }

    fn wait(&mut self, py: Python<'_>, wait: f64) -> PyResult<Option<Py<PyBytes>>> {
        if let Some(inner) = &mut self.inner {
            let Some(outcome) = wait_for(py, wait, |wait| outcome(inner, wait))? else {
                return Ok(None);
            };
            self.outcome = Some(outcome.map(|it| PyBytes::new(py, &it).unbind()).into_result());
            self.inner = None;
        }
        match &self.outcome {
            Some(Ok(reply)) => Ok(Some(reply.clone_ref(py))),
            Some(Err(failure)) => Err(from_failure(*failure, None)),
            None => Err(Closed::new_err("this message has been given up")),
        }
    }

    fn close(&mut self) {
        self.inner = None;
    }
}
