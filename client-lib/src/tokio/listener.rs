//! The receiving side.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::task::{DriverTask, run_blocking};
use crate::driven::Driver;
use crate::{Error, Incoming, Options};

type Receiving = Pin<Box<dyn Future<Output = Result<Incoming, Error>> + Send + Sync>>;

/// Takes the messages sent to one service, as [the blocking listener](crate::Listener) does. It
/// is also a `Stream` of them, which never ends.
///
/// Settling one of its messages never blocks. If the daemon has no room, the settlement is kept
/// until it has, and no new message is taken meanwhile.
pub struct Listener {
    shared: Arc<Shared>,
    next: Option<Receiving>,
}

struct Shared {
    listener: Arc<crate::Listener>,
    task: DriverTask,
}

impl Shared {
    async fn recv(&self) -> Result<Incoming, Error> {
        self.task.until(|| self.listener.recv_timeout(Duration::ZERO)).await
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.task.keep_until_flushed(&self.listener);
    }
}

impl Listener {
    /// Attaches to the daemon that `options` name, and listens on `service`. Once this returns,
    /// messages arrive.
    ///
    /// # Panics
    /// Outside a tokio runtime, or in one with no I/O driver.
    pub async fn listen(options: &Options, service: &str) -> Result<Self, Error> {
        let (options, service) = (options.clone(), service.to_owned());
        let listener = Arc::new(run_blocking(move || options.listen(&service)).await?);
        let task = DriverTask::spawn(Driver::for_listener(&listener))?;
        Ok(Self { shared: Arc::new(Shared { listener, task }), next: None })
    }

    /// The service that it listens on.
    pub fn service(&self) -> &str {
        self.shared.listener.service()
    }

    /// Waits for a message. If the future is dropped, no message is lost.
    pub async fn recv(&self) -> Result<Incoming, Error> {
        self.shared.recv().await
    }

    /// Waits until the daemon has every settlement that has been made, and the durable ones are on
    /// disk. Use it before the program ends, or the senders of the last messages may get `Unknown`.
    pub async fn flush(&self) -> Result<(), Error> {
        self.shared.task.flush().await
    }
}

impl futures_core::Stream for Listener {
    type Item = Result<Incoming, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { shared, next } = &mut *self;
        let receiving = next.get_or_insert_with(|| {
            let shared = shared.clone();
            Box::pin(async move { shared.recv().await })
        });
        let message = ready!(receiving.as_mut().poll(context));
        *next = None;
        Poll::Ready(Some(message))
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.listener.fmt(f)
    }
}
