//! Calls as a `tower::Service`.

use std::convert::identity;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::Sender;
use crate::Failure;
use crate::driven::DrivenMessage;

type Boxed<T> = Pin<Box<dyn Future<Output = T> + Send + Sync>>;

/// A sender as a [`tower::Service`], whose requests are calls.
///
/// It is ready while none of the sender's messages waits for room. A call starts when it is made,
/// not when its future is first polled. [`RetryNotDelivered`](super::RetryNotDelivered) is the
/// retry policy that keeps calls at most once.
pub struct CallService {
    sender: Sender,
    room: Option<Boxed<()>>,
}

impl Sender {
    /// This sender as a [`tower::Service`].
    pub fn into_service(self) -> CallService {
        CallService { sender: self, room: None }
    }
}

impl<M: AsRef<[u8]>> tower::Service<M> for CallService {
    type Response = Vec<u8>;
    type Error = Failure;
    type Future = Boxed<Result<Vec<u8>, Failure>>;

    /// It never fails: what would stop a call is that call's outcome.
    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        if DrivenMessage::is_any_queued(&self.sender.sender) {
            let room = self.room.get_or_insert_with(|| {
                let Sender { sender, task } = self.sender.clone();
                let has_room = move || Ok((!DrivenMessage::is_any_queued(&sender)).then_some(()));
                Box::pin(async move { _ = task.until(has_room).await })
            });
            ready!(room.as_mut().poll(context));
        }
        self.room = None;
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, message: M) -> Self::Future {
        let pending = self.sender.start(true, message.as_ref(), identity);
        Box::pin(async move { pending.await.into_result() })
    }
}

impl Clone for CallService {
    fn clone(&self) -> Self {
        self.sender.clone().into_service()
    }
}

impl fmt::Debug for CallService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CallService").field(&self.sender).finish()
    }
}
