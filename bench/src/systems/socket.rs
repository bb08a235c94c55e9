//! Receiving from a bare socket, by spinning or by sleeping.

use std::io;
use std::os::fd::AsFd;
use std::time::Instant;

use amo_bench_kit::End;
use anyhow::Result;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};

use super::IdleStrategy;

/// A socket that waits for data as its system's [`IdleStrategy`] says.
pub(super) struct Socket<S> {
    inner: S,
    spins: bool,
}

pub(super) fn spins(end: &End) -> Result<bool> {
    Ok(super::find(&end.setup.job.system)?.idle_strategy == IdleStrategy::Spinning)
}

impl<S: AsFd> Socket<S> {
    pub(super) fn new(inner: S, spins: bool) -> Self {
        Self { inner, spins }
    }

    pub(super) fn get_ref(&self) -> &S {
        &self.inner
    }

    pub(super) fn replace(&mut self, inner: S) {
        self.inner = inner;
    }

    /// Returns how many bytes were received, or `None` if `until` came first.
    pub(super) fn receive(
        &self,
        buffer: &mut [u8],
        until: Option<Instant>,
    ) -> io::Result<Option<usize>> {
        let blocks = !self.spins && until.is_none();
        let flags = if blocks { RecvFlags::empty() } else { RecvFlags::DONTWAIT };
        loop {
            let left = until.map(|until| until.saturating_duration_since(Instant::now()));
            if let Some(left) = left.filter(|left| !self.spins && !left.is_zero()) {
                self.poll(PollFlags::IN, Timespec::try_from(left).ok())?;
            }
            match recv(&self.inner, &mut *buffer, flags) {
                Ok((len, _)) => return Ok(Some(len)),
                Err(Errno::AGAIN) if left.is_some_and(|left| left.is_zero()) => return Ok(None),
                Err(Errno::AGAIN | Errno::INTR) => (),
                Err(error) => return Err(error.into()),
            }
        }
    }

    pub(super) fn poll(&self, events: PollFlags, timeout: Option<Timespec>) -> io::Result<()> {
        match poll(&mut [PollFd::new(&self.inner, events)], timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}
