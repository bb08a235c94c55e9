//! Stands in for the `xdp` module in a build without that feature. No value of its types can exist.

use std::net::SocketAddr;
use std::os::fd::RawFd;

use amo_config::Config;
use amo_proto::{Arrival, Path};
use amo_status::XdpStatus;
use anyhow::{Result, bail};

use crate::counters::Counters;

pub(super) const MAX_QUEUES: usize = 0;

pub(crate) struct AttachedProgram {
    pub(crate) status: XdpStatus,
}

pub(super) fn attach(
    _: &Config,
    _: &[SocketAddr],
    _: usize,
) -> Result<(AttachedProgram, Vec<XdpQueues>)> {
    bail!("this build has no xdp backend; turn on the `xdp` feature, or choose another backend")
}

pub(super) enum XdpQueues {}

impl XdpQueues {
    pub(super) fn fds(&self) -> impl Iterator<Item = RawFd> {
        std::iter::empty()
    }

    pub(super) fn drops(&self) -> u64 {
        match *self {}
    }

    pub(super) fn has_unsent(&self) -> bool {
        match *self {}
    }

    pub(super) fn send(
        &mut self,
        _: Path,
        _: impl FnOnce() -> SocketAddr,
        _: &[u8],
        _: usize,
        _: &mut Counters,
    ) -> bool {
        match *self {}
    }

    pub(super) fn exchange(&mut self, _: &mut Counters) -> bool {
        match *self {}
    }

    pub(super) fn take_received(&mut self) -> impl Iterator<Item = (Arrival, &mut [u8], usize)> {
        std::iter::empty()
    }
}
