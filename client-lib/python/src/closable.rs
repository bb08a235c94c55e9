//! A handle that one thread may close while others wait on it. It is dropped when the last of those
//! waits returns.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pyo3::prelude::*;

use crate::errors::Closed;

pub(crate) struct Closable<T>(Mutex<Slots<T>>);

struct Slots<T> {
    open: Option<Arc<T>>,
    /// The handle between `begin_close` and `finish_close`. It can no longer be used, but is kept
    /// while the daemon gets what is left to write.
    closing: Option<Arc<T>>,
}

impl<T> Closable<T> {
    pub(crate) fn new(handle: T) -> Self {
        Self(Mutex::new(Slots { open: Some(Arc::new(handle)), closing: None }))
    }

    /// Only a thread with the GIL takes the lock, so no fork finds it locked.
    fn lock(&self, _: Python<'_>) -> MutexGuard<'_, Slots<T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn get(&self, py: Python<'_>, what: &str) -> PyResult<Arc<T>> {
        self.lock(py).open.clone().ok_or_else(|| Closed::new_err(format!("this {what} is closed")))
    }

    pub(crate) fn begin_close(&self, py: Python<'_>) {
        let mut slots = self.lock(py);
        slots.closing = slots.open.take().or(slots.closing.take());
    }

    pub(crate) fn finish_close(&self, py: Python<'_>) {
        self.lock(py).closing = None;
    }
}
