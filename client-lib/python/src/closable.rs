//! A handle that one thread may close while others wait on it. It ends with their spell.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pyo3::prelude::*;

use crate::errors::Closed;

pub(crate) struct Closable<T>(Mutex<Slots<T>>);

struct Slots<T> {
    open: Option<Arc<T>>,
    /// It can no longer be used, and lasts while the daemon gets what is left.
    parting: Option<Arc<T>>,
}

impl<T> Closable<T> {
    pub(crate) fn new(handle: T) -> Self {
        Self(Mutex::new(Slots { open: Some(Arc::new(handle)), parting: None }))
    }

    /// Only a thread with the GIL takes the lock, so no fork finds it locked.
    fn lock(&self, _: Python<'_>) -> MutexGuard<'_, Slots<T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn get(&self, py: Python<'_>, what: &str) -> PyResult<Arc<T>> {
        self.lock(py).open.clone().ok_or_else(|| Closed::new_err(format!("this {what} is closed")))
    }

    pub(crate) fn shut(&self, py: Python<'_>) {
        let mut slots = self.lock(py);
        slots.parting = slots.open.take().or(slots.parting.take());
    }

    pub(crate) fn release(&self, py: Python<'_>) {
        self.lock(py).parting = None;
    }
}
