//! Typed messages and replies, through `serde`. They travel as JSON, which any language can read.

use serde::Serialize;
use serde::de::{Deserialize, DeserializeOwned};

use crate::{Failure, Incoming, Outcome, Sender};

/// Why a typed message gave no value. Each kind says whether the message was seen.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum JsonError {
    /// The message cannot be written as JSON. Nothing was sent.
    #[error("the message was not sent, since it cannot be written as JSON: {0}")]
    Message(serde_json::Error),
    /// The outcome is not `Done`.
    #[error(transparent)]
    Failed(#[from] Failure),
    /// The call is `Done`, but its reply is not JSON of the type that was asked for.
    #[error("the call is done, but its reply is not what was expected: {problem}")]
    #[non_exhaustive]
    Reply {
        /// The reply.
        bytes: Vec<u8>,
        /// What is wrong with it.
        problem: serde_json::Error,
    },
}

fn encode(message: &(impl Serialize + ?Sized)) -> Result<Vec<u8>, JsonError> {
    serde_json::to_vec(message).map_err(JsonError::Message)
}

fn decode<R: DeserializeOwned>(outcome: Outcome<Vec<u8>>) -> Result<R, JsonError> {
    let bytes = outcome.into_result()?;
    serde_json::from_slice(&bytes).map_err(|problem| JsonError::Reply { bytes, problem })
}

impl Sender {
    /// [`send`](Self::send) of a value, as JSON.
    pub fn send_json(&self, message: &(impl Serialize + ?Sized)) -> Result<(), JsonError> {
        Ok(self.send(encode(message)?).into_result()?)
    }

    /// [`call`](Self::call) with a value for a message and for a reply, both as JSON.
    ///
    /// ```no_run
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let sum: i64 = amo::connect()?.sender("db1/sum")?.call_json(&[1, 2, 3])?;
    /// # Ok(()) }
    /// ```
    pub fn call_json<R: DeserializeOwned>(
        &self,
        message: &(impl Serialize + ?Sized),
    ) -> Result<R, JsonError> {
        decode(self.call(encode(message)?))
    }
}

#[cfg(feature = "tokio")]
impl crate::tokio::Sender {
    /// [`send`](Self::send) of a value, as JSON.
    pub async fn send_json(&self, message: &(impl Serialize + ?Sized)) -> Result<(), JsonError> {
        Ok(self.send(encode(message)?).await.into_result()?)
    }

    /// [`call`](Self::call) with a value for a message and for a reply, both as JSON.
    pub async fn call_json<R: DeserializeOwned>(
        &self,
        message: &(impl Serialize + ?Sized),
    ) -> Result<R, JsonError> {
        decode(self.call(encode(message)?).await)
    }
}

impl Incoming {
    /// Its bytes, read as JSON. It is still to be settled, even after an error.
    pub fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T, serde_json::Error> {
        serde_json::from_slice(self)
    }

    /// [`reply`](Self::reply) with a value, as JSON. If the value cannot be written so, the message
    /// is dropped, and its sender's outcome is `Unknown`.
    pub fn reply_json(self, reply: &(impl Serialize + ?Sized)) -> Result<(), serde_json::Error> {
        serde_json::to_vec(reply).map(|bytes| self.reply(bytes))
    }
}
