//! Two hosts with a router between them, where a test puts its firewall, NAT or bottleneck.

use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::Result;

use super::{LinkEnd, Namespace};

/// Each host's interface is `eth0`. The router's are `to-near` and `to-far`.
pub struct Routed {
    /// The host of the senders.
    pub near: Namespace,
    /// The router, which forwards IPv4 and IPv6.
    pub router: Namespace,
    /// The host of the listeners.
    pub far: Namespace,
}

impl Routed {
    /// The far host's IPv4 address, in a /24.
    pub const FAR: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);
    /// The far host's IPv6 address, in a /64.
    pub const FAR_V6: Ipv6Addr = Ipv6Addr::new(0xfd02, 0, 0, 0, 0, 0, 0, 2);

    /// Makes the network, with a veth pair for each hop.
    pub fn new(mtu: u32) -> Result<Self> {
        Ok(Self::with_far_hop(mtu, Namespace::join)?.0)
    }

    /// Like [`Routed::new`], but `join` makes the hop between the router and the far host.
    pub fn with_far_hop<T>(
        mtu: u32,
        join: impl FnOnce(LinkEnd<'_>, LinkEnd<'_>, u32) -> Result<T>,
    ) -> Result<(Self, T)> {
        let (near, router, far) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        Namespace::join(
            LinkEnd::new(&router, "to-near", &["10.0.1.1/24", "fd01::1/64"]),
            LinkEnd::new(&near, "eth0", &["10.0.1.2/24", "fd01::2/64"]),
            mtu,
        )?;
        let hop = join(
            LinkEnd::new(&router, "to-far", &["10.0.2.1/24", "fd02::1/64"]),
            LinkEnd::new(&far, "eth0", &["10.0.2.2/24", "fd02::2/64"]),
            mtu,
        )?;
        router.set("ipv4/ip_forward", "1")?;
        router.set("ipv6/conf/all/forwarding", "1")?;
        for (host, net) in [(&near, 1), (&far, 2)] {
            host.run(&format!("ip route add default via 10.0.{net}.1"))?;
            host.run(&format!("ip route add default via fd0{net}::1"))?;
            // A veth passes a batch on whole, where a wire carries its packets one by one.
            host.run("ip link set eth0 gso_max_segs 1")?;
        }
        Ok((Self { near, router, far }, hop))
    }

    /// Limits traffic to the far host to `megabits` a second, with a tail-drop queue of `queue` bytes.
    pub fn limit_rate(&self, megabits: u32, queue: usize) -> Result<()> {
        let shape = format!("rate {megabits}mbit burst 16k limit {queue}");
        self.router.run(&format!("tc qdisc replace dev to-far root tbf {shape}")).map(drop)
    }
}
