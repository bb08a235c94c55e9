//! Durable streams.

use std::sync::Arc;
use std::time::Duration;

use amo::driven::{self, stream_writer};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::closable::Closable;
use crate::driver::Driver;
use crate::errors::{from_error, from_failure};
use crate::waiting::wait_for;

#[pyclass(frozen, module = "amo._native")]
pub(crate) struct Stream {
    #[pyo3(get)]
    address: String,
    #[pyo3(get)]
    id: u64,
    stream: Closable<amo::Stream>,
}

impl Stream {
    pub(crate) fn new(stream: amo::Stream) -> Self {
        Self { address: stream.address().into(), id: stream.id(), stream: Closable::new(stream) }
    }

    fn get(&self, py: Python<'_>) -> PyResult<Arc<amo::Stream>> {
        self.stream.get(py, "stream")
    }
}

#[pymethods]
impl Stream {
    fn driver(&self, py: Python<'_>) -> PyResult<Driver> {
        Ok(Driver(driven::Driver::for_stream(&*self.get(py)?)))
    }

    fn max_message(&self, py: Python<'_>) -> PyResult<usize> {
        Ok(self.get(py)?.max_message())
    }

    fn next_sequence(&self, py: Python<'_>) -> PyResult<u64> {
        Ok(self.get(py)?.next_sequence())
    }

    /// The first and the last number of `Stream::uncollected`.
    fn uncollected(&self, py: Python<'_>) -> PyResult<(u64, u64)> {
        Ok(self.get(py)?.uncollected().into_inner())
    }

    /// In this and the next four, `task` names an asyncio task. Without it the caller is the thread.
    fn resume(&self, py: Python<'_>, task: Option<u64>) -> PyResult<()> {
        self.get(py).map(|stream| stream_writer(&stream, task).resume())
    }

    fn resume_at(&self, py: Python<'_>, task: Option<u64>, sequence: u64) -> PyResult<()> {
        stream_writer(&*self.get(py)?, task).resume_at(sequence).map_err(from_error)
    }

    fn submit(
        &self,
        py: Python<'_>,
        task: Option<u64>,
        call: bool,
        message: &[u8],
        wait: f64,
    ) -> PyResult<Option<u64>> {
        let stream = self.get(py)?;
        now_or_within(py, wait, |wait| stream_writer(&stream, task).submit(call, message, wait))
    }

    fn submit_and_wait(
        &self,
        py: Python<'_>,
        task: Option<u64>,
        call: bool,
        message: &[u8],
        wait: f64,
    ) -> PyResult<Option<MessageWait>> {
        let stream = self.get(py)?;
        let submit = |wait| stream_writer(&stream, task).submit_and_wait(call, message, wait);
        Ok(now_or_within(py, wait, submit)?.map(MessageWait::new))
    }

    fn wait_for(&self, py: Python<'_>, task: Option<u64>, sequence: u64) -> PyResult<MessageWait> {
        let stream = self.get(py)?;
        stream_writer(&stream, task).wait_for(sequence).map(MessageWait::new).map_err(from_error)
    }

    fn stored(&self, py: Python<'_>, message: &MessageWait, wait: f64) -> PyResult<Option<u64>> {
        let (_open, inner) = (self.get(py)?, message.inner.get(py, "wait")?);
        Ok(now_or_within(py, wait, |wait| inner.stored(wait))?.map(|()| message.sequence))
    }

    fn outcome(
        &self,
        py: Python<'_>,
        message: &MessageWait,
        wait: f64,
    ) -> PyResult<Option<Py<PyBytes>>> {
        let (_open, inner) = (self.get(py)?, message.inner.get(py, "wait")?);
        let Some(outcome) = now_or_within(py, wait, |wait| inner.outcome(wait))? else {
            return Ok(None);
        };
        let reply = outcome.into_result().map_err(|it| from_failure(it, Some(message.sequence)))?;
        Ok(Some(PyBytes::new(py, &reply).unbind()))
    }

    fn forget(&self, py: Python<'_>, through: u64) -> PyResult<()> {
        self.get(py).map(|stream| stream.forget(through))
    }

    fn begin_close(&self, py: Python<'_>) {
        self.stream.begin_close(py);
    }

    fn finish_close(&self, py: Python<'_>) {
        self.stream.finish_close(py);
    }
}

/// Keeps the GIL if the first attempt succeeds.
fn now_or_within<T: Send>(
    py: Python<'_>,
    seconds: f64,
    attempt: impl Fn(Duration) -> Result<Option<T>, amo::Error> + Send,
) -> PyResult<Option<T>> {
    match attempt(Duration::ZERO).map_err(from_error)? {
        None if seconds != 0.0 => wait_for(py, seconds, attempt)?.map_err(from_error),
        result => Ok(result),
    }
}

/// A wait for one message. Close it when the wait ends, since a traceback may keep the object for
/// long.
#[pyclass(frozen, module = "amo._native")]
pub(crate) struct MessageWait {
    #[pyo3(get)]
    sequence: u64,
    inner: Closable<driven::MessageWait>,
}

impl MessageWait {
    fn new(inner: driven::MessageWait) -> Self {
        Self { sequence: inner.sequence(), inner: Closable::new(inner) }
    }
}

#[pymethods]
impl MessageWait {
    fn close(&self, py: Python<'_>) {
        self.inner.begin_close(py);
        self.inner.finish_close(py);
    }
}
