//! The retry policy that keeps calls at most once.

use std::error::Error;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use tokio::time::{Sleep, sleep};
use tower::BoxError;
use tower::retry::Policy;

use crate::{Failure, Reason};

/// A [`tower::retry::Policy`] that retries a call which was `NotDelivered`, and nothing else:
/// never `Unknown`, and never another layer's error, such as a timeout.
///
/// It gives up at once on `too_large`, `forked` and `runtime_gone`, which cannot pass. A retry is
/// a new message, so it comes after what the sender has sent meanwhile. The runtime needs its timer.
///
/// ```no_run
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// use amo::tokio::RetryNotDelivered;
/// use tower::{ServiceBuilder, ServiceExt};
///
/// let orders = amo::tokio::connect().await?.sender("db1/orders")?.into_service();
/// let orders = ServiceBuilder::new().retry(RetryNotDelivered::new(5)).service(orders);
/// let reply = orders.oneshot("buy 3").await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct RetryNotDelivered {
    retries: u32,
    pause: Duration,
    longest: Duration,
}

impl RetryNotDelivered {
    /// Retries each call up to `retries` times, with pauses that grow from 50 ms to 2 s.
    pub fn new(retries: u32) -> Self {
        Self { retries, pause: Duration::from_millis(50), longest: Duration::from_secs(2) }
    }

    /// Sets the first pause, which doubles up to `longest`. Each is cut by up to a half, at random.
    #[must_use]
    pub fn backoff(self, first: Duration, longest: Duration) -> Self {
        Self { pause: first.min(longest), longest, ..self }
    }

    fn delay_after(&mut self, error: &(dyn Error + 'static)) -> Option<Sleep> {
        let Failure::NotDelivered(reason) = error.downcast_ref()? else { return None };
        if matches!(reason, Reason::TooLarge | Reason::Forked | Reason::RuntimeGone) {
            return None;
        }
        self.retries = self.retries.checked_sub(1)?;
        let jitter = self.pause / 1024 * (RandomState::new().hash_one(()) % 512) as u32;
        let pause = sleep(self.pause - jitter);
        self.pause = self.pause.saturating_mul(2).min(self.longest);
        Some(pause)
    }
}

impl<M: Clone, R> Policy<M, R, Failure> for RetryNotDelivered {
    type Future = Sleep;

    fn retry(&mut self, _: &mut M, result: &mut Result<R, Failure>) -> Option<Sleep> {
        self.delay_after(result.as_ref().err()?)
    }

    fn clone_request(&mut self, message: &M) -> Option<M> {
        (self.retries > 0).then(|| message.clone())
    }
}

/// For a service under layers that box its error. Those must send each request once only.
impl<M: Clone, R> Policy<M, R, BoxError> for RetryNotDelivered {
    type Future = Sleep;

    fn retry(&mut self, _: &mut M, result: &mut Result<R, BoxError>) -> Option<Sleep> {
        self.delay_after(&**result.as_ref().err()?)
    }

    fn clone_request(&mut self, message: &M) -> Option<M> {
        (self.retries > 0).then(|| message.clone())
    }
}
