//! Which modes an interface may be tried in.

use amo_config::{Config, XdpMode};
use anyhow::{Result, bail, ensure};
use rustix::process::{Resource, getrlimit};
use rustix::thread::CapabilitySet;

use super::buffers::{Nic, ReceiveBuffers};
use super::kernel::{Interface, Kernel};

/// The modes that may be used. They are tried in this order.
#[derive(Clone, Copy)]
pub(super) struct Modes {
    pub(super) zero_copy: bool,
    pub(super) copy: bool,
    pub(super) generic: bool,
}

impl Modes {
    pub(super) const GENERIC: Self = Self { zero_copy: false, copy: false, generic: true };

    fn of(setting: XdpMode) -> Self {
        let allows = |mode| setting == mode || setting == XdpMode::Auto;
        Self {
            zero_copy: allows(XdpMode::ZeroCopy),
            copy: allows(XdpMode::Copy),
            generic: allows(XdpMode::Generic),
        }
    }

    pub(super) fn any_native(self) -> bool {
        self.zero_copy || self.copy
    }
}

/// Narrows `xdp.mode` to the modes that are safe on this interface, and sizes the buffers for them.
pub(super) fn choose_modes(
    config: &Config,
    kernel: &mut Kernel,
    interface: &Interface,
    queues: usize,
    shards: usize,
) -> Result<(Modes, ReceiveBuffers)> {
    let (mut modes, copying) =
        (Modes::of(config.xdp.mode), ReceiveBuffers::for_copying(config.socket_buffer));
    if modes.any_native() && kernel.has_ports(interface)? {
        ensure!(
            modes.generic,
            "native mode runs on its ports, whose frames cannot reach a socket on it; unset xdp.mode"
        );
        tracing::info!("xdp takes generic mode, since the interface gets its frames from ports");
        modes = Modes::GENERIC;
    }
    if !modes.zero_copy {
        return Ok((modes, copying));
    }
    let nic = Nic { ring: kernel.receive_ring(interface), mtu: interface.mtu };
    let shared = copying.for_zero_copy(nic).and_then(|buffers| {
        let bytes = buffers.locked_bytes(queues, shards);
        ensure!(may_lock(bytes)?, "it needs {} MiB, which is over the memlock limit", bytes >> 20);
        Ok(buffers)
    });
    match shared {
        Ok(buffers) => Ok((modes, buffers)),
        Err(why) if modes.copy => {
            tracing::info!("xdp does not try zero-copy mode on this interface: {why}");
            Ok((Modes { zero_copy: false, ..modes }, copying))
        }
        Err(why) => bail!("amo refuses zero-copy mode on it: {why}; unset xdp.mode"),
    }
}

fn may_lock(bytes: usize) -> Result<bool> {
    let is_exempt = rustix::thread::capabilities(None)?.effective.contains(CapabilitySet::IPC_LOCK);
    Ok(is_exempt || getrlimit(Resource::Memlock).current.is_none_or(|most| bytes as u64 <= most))
}
