//! The sending side.

use std::convert::identity;
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::task::{DriverTask, run_blocking};
use crate::driven::{DrivenMessage, Driver, Stage};
use crate::{Error, Options, Outcome, Reason};

/// An attachment to the daemon, for any number of senders and tasks. Clones share it.
#[derive(Clone)]
pub struct Client {
    client: crate::Client,
    task: Arc<DriverTask>,
}

impl Client {
    /// Attaches to the daemon that `options` name.
    ///
    /// # Panics
    /// Outside a tokio runtime, or in one with no I/O driver.
    pub async fn connect(options: &Options) -> Result<Self, Error> {
        let options = options.clone();
        let client = run_blocking(move || options.connect()).await?;
        Ok(Self { task: Arc::new(DriverTask::spawn(Driver::for_client(&client))?), client })
    }

    /// Makes a sender to `host[:port]/service`, or to `/service` on this host. Nothing is looked up
    /// or sent before its first message.
    pub fn sender(&self, address: &str) -> Result<Sender, Error> {
        Ok(Sender { sender: self.client.sender(address)?, task: self.task.clone() })
    }

    /// The largest message that the daemon takes, in bytes.
    pub fn max_message(&self) -> usize {
        self.client.max_message()
    }

    /// Waits until a live daemon has every message that was started, or they have failed. Use it
    /// before the program ends, if it has dropped a [`Pending`].
    pub async fn flush(&self) -> Result<(), Error> {
        self.task.flush().await
    }
}

/// Sends to one service. Its messages arrive in the order in which their futures were first
/// polled; clones share that order.
#[derive(Clone)]
pub struct Sender {
    pub(super) sender: crate::Sender,
    pub(super) task: Arc<DriverTask>,
}

impl Sender {
    /// The address that it was made with.
    pub fn address(&self) -> &str {
        self.sender.address()
    }

    /// A clone whose messages each get their outcome within `timeout`, as with
    /// [the blocking sender](crate::Sender::with_timeout). A wait for room counts.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { sender: self.sender.with_timeout(timeout), task: self.task.clone() }
    }

    /// Sends a message, and waits until the application there has settled it.
    ///
    /// If the future is [dropped](super#dropping-a-future), take the outcome for `Unknown`.
    pub async fn send(&self, message: impl AsRef<[u8]>) -> Outcome {
        let pending = self.start(false, message.as_ref(), drop);
        pending.await
    }

    /// Sends a message, and waits for its reply.
    ///
    /// If the future is [dropped](super#dropping-a-future), take the outcome for `Unknown`.
    pub async fn call(&self, message: impl AsRef<[u8]>) -> Outcome<Vec<u8>> {
        let pending = self.start(true, message.as_ref(), identity);
        pending.await
    }

    /// Sends a message without waiting for its outcome. It waits only for room.
    pub async fn start_send(&self, message: impl AsRef<[u8]>) -> Pending {
        let pending = self.start(false, message.as_ref(), drop);
        pending.sent().await
    }

    /// Makes a call without waiting for its reply. It waits only for room.
    pub async fn start_call(&self, message: impl AsRef<[u8]>) -> Pending<Vec<u8>> {
        let pending = self.start(true, message.as_ref(), identity);
        pending.sent().await
    }

    pub(super) fn start<T>(
        &self,
        call: bool,
        message: &[u8],
        reply: fn(Vec<u8>) -> T,
    ) -> Pending<T> {
        let driven = (!self.task.is_runtime_gone())
            .then(|| DrivenMessage::start(&self.sender, call, message));
        Pending { driven, reply, task: self.task.clone() }
    }
}

/// The future of a message's outcome. Dropping this does not stop the message.
#[must_use = "the message may not be delivered; only its outcome says"]
pub struct Pending<T = ()> {
    /// `None` if nothing was sent, since the runtime had gone.
    driven: Option<DrivenMessage>,
    reply: fn(Vec<u8>) -> T,
    task: Arc<DriverTask>,
}

impl<T> Pending<T> {
    /// Ready once the message has reached `stage`, or the runtime has gone.
    fn poll_stage(&self, context: &mut Context<'_>, stage: Stage) -> Poll<()> {
        // A loop whose messages all fail at once must still let the other tasks run.
        let budget = ready!(tokio::task::coop::poll_proceed(context));
        if let Some(driven) = &self.driven
            && let Some(key) = driven.key()
        {
            self.task.register_waker(key, context.waker());
            if driven.watch() < stage && !self.task.is_runtime_gone() {
                return Poll::Pending;
            }
            self.task.remove_waker(key);
        }
        budget.made_progress();
        Poll::Ready(())
    }

    async fn sent(self) -> Self {
        poll_fn(|context| self.poll_stage(context, Stage::Sent)).await;
        self
    }
}

impl<T> Future for Pending<T> {
    type Output = Outcome<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome<T>> {
        ready!(self.poll_stage(context, Stage::Ended));
        let Some(driven) = &mut self.driven else {
            return Poll::Ready(Outcome::NotDelivered(Reason::RuntimeGone));
        };
        // This matters only if the runtime has gone. Otherwise the message has ended, and is not
        // queued.
        driven.withdraw(Reason::RuntimeGone);
        let outcome = driven.wait_timeout(Duration::ZERO);
        Poll::Ready(outcome.unwrap_or(Outcome::Unknown(Reason::RuntimeGone)).map(self.reply))
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        if let Some(key) = self.driven.as_ref().and_then(DrivenMessage::key) {
            self.task.remove_waker(key);
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.client.fmt(f)
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.sender.fmt(f)
    }
}

impl<T> fmt::Debug for Pending<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}
