//! A network of hosts that have loopback addresses, but are joined by veth pairs.
//!
//! A test or a relay that was written for loopback works here unchanged, and yet every datagram
//! to or from a host crosses a veth, where an XDP program can take it.

use std::net::Ipv4Addr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;

use super::{LinkEnd, Namespace};

/// A bridge in a namespace of its own, the hub. The hub has every loopback address, 127.0.0.1
/// included, except those in 127.1.0.0/16, which are for the hosts.
pub struct Lan {
    hub: Namespace,
    hosts: AtomicU32,
}

impl Lan {
    /// The settings that put a host's daemon on AF_XDP.
    pub const XDP: [&str; 4] = ["--set", "backend=xdp", "--set", "xdp.interface=eth0"];

    /// Makes a network with no hosts, and moves this thread into its hub permanently.
    pub fn enter() -> Result<Self> {
        let hub = Namespace::new()?;
        hub.set("ipv4/conf/all/route_localnet", "1")?;
        hub.run("ip link add hub address 02:00:00:00:00:01 up type bridge")?;
        hub.run("ip route add 127.1.0.0/16 dev hub src 127.0.0.1 table local")?;
        hub.enter()?;
        Ok(Self { hub, hosts: 0.into() })
    }

    /// Adds a host, and returns it with the address of its `eth0`.
    pub fn host(&self) -> Result<(Namespace, Ipv4Addr)> {
        let number = self.hosts.fetch_add(1, Relaxed) + 1;
        let ip = Ipv4Addr::from_bits(Ipv4Addr::new(127, 1, 0, 0).to_bits() + number);
        let (host, port) = (Namespace::new()?, format!("host{number}"));
        host.set("ipv4/conf/all/route_localnet", "1")?;
        host.run("ip address delete 127.0.0.1/8 dev lo")?;
        Namespace::join(
            LinkEnd::new(&self.hub, &port, &[]),
            LinkEnd::new(&host, "eth0", &[&format!("{ip}/32")]),
            1500,
        )?;
        self.hub.run(&format!("ip link set {port} master hub"))?;
        host.run(&format!("ip route add 127.0.0.0/8 dev eth0 src {ip}"))?;
        Ok((host, ip))
    }
}
