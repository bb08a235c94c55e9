//! The two ways to make an exchange's system calls: io_uring, and `sendmmsg` with `recvmmsg`.

mod epoll;
mod uring;

use std::io;
use std::os::fd::RawFd;

use amo_config::Backend;
use anyhow::{Context, Result};

use super::message::Message;
use epoll::Epoll;
use uring::Uring;

const URING_CAUSES: &str = "it needs Linux 6.1, and a container's seccomp profile, \
    kernel.io_uring_disabled or a low memlock limit can deny it";

/// Makes the system calls of an exchange. Each `Network` owns one.
pub(super) trait Driver {
    fn name(&self) -> &'static str;

    /// Whether the doorbells may have rung. It makes no system call to find out.
    fn may_have_rung(&mut self) -> bool {
        true
    }

    /// Does every operation, without waiting. `fds` are the sockets and then the doorbells. Returns
    /// whether the doorbells have rung, and adds the number of system calls to `calls`.
    ///
    /// Each message must have been prepared since it last moved, and its buffer must be alive.
    fn exchange(
        &mut self,
        fds: &[RawFd],
        sends: &mut [Message],
        receives: &mut [Message],
        calls: &mut u64,
    ) -> io::Result<bool>;
}

/// Prefers io_uring unless `backend` is epoll, and falls back to epoll unless it is io_uring.
pub(super) fn open(backend: Backend) -> Result<Box<dyn Driver>> {
    match (backend != Backend::Epoll).then(Uring::new) {
        Some(Ok(uring)) => return Ok(Box::new(uring)),
        Some(Err(error)) if backend == Backend::Uring => {
            return Err(error).with_context(|| {
                format!("cannot use io_uring ({URING_CAUSES}); try --backend epoll")
            });
        }
        Some(Err(error)) => {
            tracing::warn!(%error, "io_uring is not available ({URING_CAUSES}), so epoll is used")
        }
        None => {}
    }
    Ok(Box::new(Epoll::default()))
}

/// Checks that this process can make an io_uring like a shard's.
pub fn try_uring() -> io::Result<()> {
    Uring::new().map(drop)
}
