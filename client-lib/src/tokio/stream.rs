//! Durable streams.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::task::{DriverTask, run_blocking};
use crate::driven::{Driver, MessageWait};
use crate::{Error, Options, Outcome};

/// A named, durable sender: [the blocking stream](crate::Stream), with futures.
///
/// Its messages arrive in the order of their numbers. A future that is dropped while it waits for
/// room has sent nothing, and one that is dropped later leaves its message to go on. Where that
/// may happen, use [`start_send`](Self::start_send), which gives the number as soon as there is one.
pub struct Stream {
    stream: crate::Stream,
    task: DriverTask,
}

impl Stream {
    /// Opens the stream of this name, or makes it. It leads to `address`.
    ///
    /// # Panics
    /// Outside a tokio runtime, or in one with no I/O driver.
    pub async fn open(options: &Options, name: &str, address: &str) -> Result<Self, Error> {
        let (options, name, address) = (options.clone(), name.to_owned(), address.to_owned());
        Self::new(run_blocking(move || options.stream(&name, &address)).await?)
    }

    /// Opens a stream that exists, wherever it leads.
    pub async fn open_existing(options: &Options, name: &str) -> Result<Self, Error> {
        let (options, name) = (options.clone(), name.to_owned());
        Self::new(run_blocking(move || options.existing_stream(&name)).await?)
    }

    /// Removes the stream of this name: see [`Options::drop_stream`].
    pub async fn drop_stream(options: &Options, name: &str) -> Result<(), Error> {
        let (options, name) = (options.clone(), name.to_owned());
        run_blocking(move || options.drop_stream(&name)).await
    }

    fn new(stream: crate::Stream) -> Result<Self, Error> {
        Ok(Self { task: DriverTask::spawn(Driver::for_stream(&stream))?, stream })
    }

    /// Its name.
    pub fn name(&self) -> &str {
        self.stream.name()
    }

    /// The address that its messages go to.
    pub fn address(&self) -> &str {
        self.stream.address()
    }

    /// The id by which a listener knows it.
    pub fn id(&self) -> u64 {
        self.stream.id()
    }

    /// The largest message that it takes, in bytes.
    pub fn max_message(&self) -> usize {
        self.stream.max_message()
    }

    /// The number of the last message that is known to be stored, or 0.
    pub fn last_stored(&self) -> u64 {
        self.stream.last_stored()
    }

    /// The number that the next message gets.
    pub fn next_sequence(&self) -> u64 {
        self.stream.next_sequence()
    }

    /// The stored messages whose outcomes have not been forgotten. Some may have none yet.
    pub fn uncollected(&self) -> RangeInclusive<u64> {
        self.stream.uncollected()
    }

    /// Takes messages again after a refusal: see [`crate::Stream::resume`].
    pub fn resume(&self) {
        self.stream.resume();
    }

    /// Gives the next message this number: see [`crate::Stream::resume_at`].
    pub fn resume_at(&self, sequence: u64) -> Result<(), Error> {
        self.stream.resume_at(sequence)
    }

    /// Lets the daemon discard the outcomes up to this one, even those that are yet to come.
    pub fn forget(&self, through: u64) {
        self.stream.forget(through);
    }

    /// Sends a message, and waits until it is stored. Returns its number.
    pub async fn send(&self, message: impl AsRef<[u8]>) -> Result<u64, Error> {
        let wait = self.submit_and_wait(false, message).await?;
        self.finish(&wait, MessageWait::stored).await.map(|()| wait.sequence())
    }

    /// Makes a call, and waits for its outcome. Returns its number too, to [forget](Self::forget).
    pub async fn call(&self, message: impl AsRef<[u8]>) -> Result<(u64, Outcome<Vec<u8>>), Error> {
        let wait = self.submit_and_wait(true, message).await?;
        self.finish(&wait, MessageWait::outcome).await.map(|outcome| (wait.sequence(), outcome))
    }

    /// Submits a message, which is not stored yet. It waits only for room. Returns its number.
    pub async fn start_send(&self, message: impl AsRef<[u8]>) -> Result<u64, Error> {
        self.task.until(move || self.stream.try_send(&message)).await
    }

    /// [`start_send`](Self::start_send) for a call.
    pub async fn start_call(&self, message: impl AsRef<[u8]>) -> Result<u64, Error> {
        self.task.until(move || self.stream.try_call(&message)).await
    }

    /// Waits until this message is stored, and so all before it.
    pub async fn wait_stored(&self, sequence: u64) -> Result<(), Error> {
        self.finish(&self.stream.writer(None).wait_for(sequence)?, MessageWait::stored).await
    }

    /// Waits for a message's outcome, with its reply if it is a call. Outcomes come in order.
    pub async fn outcome(&self, sequence: u64) -> Result<Outcome<Vec<u8>>, Error> {
        self.finish(&self.stream.writer(None).wait_for(sequence)?, MessageWait::outcome).await
    }

    async fn submit_and_wait(
        &self,
        is_call: bool,
        message: impl AsRef<[u8]>,
    ) -> Result<MessageWait, Error> {
        let writer = self.stream.writer(None);
        self.task
            .until(move || writer.submit_and_wait(is_call, message.as_ref(), Duration::ZERO))
            .await
    }

    async fn finish<T>(
        &self,
        wait: &MessageWait,
        attempt: fn(&MessageWait, Duration) -> Result<Option<T>, Error>,
    ) -> Result<T, Error> {
        self.task.until(|| attempt(wait, Duration::ZERO)).await.map_err(|error| match error {
            Error::RuntimeGone => wait.interrupted_error(error),
            _ => error,
        })
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stream.fmt(f)
    }
}
