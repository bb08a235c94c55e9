//! `compare`: two hosts on this machine, each with one processor.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::{IpAddr, Ipv4Addr};

use amo_bench_kit::{Absent, Job, Side};
use amo_rig::{LinkEnd, Namespace, allowed_cpus};
use anyhow::{Result, bail, ensure};

use super::Testbed;
use super::launch::{EndHandle, Launcher, Placement};
use crate::plan::Selection;
use crate::report::Output;

const MTU: u32 = 1500;
const VETH_ADDRESSES: [Ipv4Addr; 2] = [Ipv4Addr::new(10, 0, 0, 1), Ipv4Addr::new(10, 0, 0, 2)];

#[derive(clap::Args)]
pub(crate) struct Compare {
    /// The processors of the two hosts [default: the last two]
    #[arg(long, value_delimiter = ',', value_name = "CLIENT,SERVER")]
    cpus: Vec<usize>,
    /// Use loopback even if network namespaces can be made
    #[arg(long)]
    loopback: bool,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    launcher: Launcher,
}

impl Compare {
    pub(crate) fn run(&self) -> Result<()> {
        let allowed = allowed_cpus()?;
        let cpus = match (&self.cpus[..], &allowed[..]) {
            (&[client, server], _) | ([], &[.., client, server]) => [client, server],
            ([], &[only]) => [only; 2],
            _ => bail!("give --cpus two processors, such as 2,4"),
        };
        ensure!(cpus.iter().all(|cpu| allowed.contains(cpu)), "choose --cpus from {allowed:?}");
        let mut testbed = LocalTestbed { launcher: &self.launcher, cpus, pairs: BTreeMap::new() };
        if !self.loopback {
            match namespace_pair(0) {
                Ok(pair) => drop(testbed.pairs.insert(0, pair)),
                Err(error) => eprintln!("amo-bench: using loopback: {error:#}"),
            }
        }
        super::measure(&mut testbed, &self.selection, &self.output)
    }
}

struct LocalTestbed<'a> {
    launcher: &'a Launcher,
    cpus: [usize; 2],
    /// A pair of hosts for each loss rate, in parts per million. It is empty on loopback.
    pairs: BTreeMap<u32, [Namespace; 2]>,
}

fn namespace_pair(loss_ppm: u32) -> Result<[Namespace; 2]> {
    let pair = [Namespace::new()?, Namespace::new()?];
    let [client, server] = VETH_ADDRESSES.map(|address| format!("{address}/24"));
    Namespace::join(
        LinkEnd::new(&pair[0], "eth0", &[&client]),
        LinkEnd::new(&pair[1], "eth0", &[&server]),
        MTU,
    )?;
    for host in pair.iter().filter(|_| loss_ppm > 0) {
        // An offloaded batch would cross whole, and be dropped whole: cut it into packets first.
        host.run("ip link set eth0 gso_max_segs 1")?;
        host.run(&format!(
            "nft add table ip loss {{ chain input {{ type filter hook input priority 0 ; \
             iifname eth0 numgen random mod 1000000 < {loss_ppm} drop ; }} ; }}"
        ))?;
    }
    Ok(pair)
}

impl Testbed for LocalTestbed<'_> {
    fn describe(&self) -> String {
        let network = match self.pairs.len() {
            0 => "Loopback".to_owned(),
            _ => format!("Two network namespaces joined by veth, MTU {MTU}"),
        };
        let is_shared = self.cpus[0] == self.cpus[1];
        let cores = if is_shared { "both hosts on the same core" } else { "each host on one core" };
        format!("{network}, {cores}{}", self.launcher.describe())
    }

    fn start(&mut self, job: &Job, loss: f64) -> Result<[EndHandle; 2]> {
        let (loss_ppm, is_loopback) = ((loss * 1e4).round() as u32, self.pairs.is_empty());
        let pair = match self.pairs.entry(loss_ppm) {
            _ if is_loopback && loss_ppm == 0 => None,
            _ if is_loopback => bail!(Absent("loss needs network namespaces, and so root".into())),
            Entry::Occupied(entry) => Some(&*entry.into_mut()),
            Entry::Vacant(entry) => {
                let pair =
                    namespace_pair(loss_ppm).map_err(|error| Absent(format!("{error:#}")))?;
                Some(&*entry.insert(pair))
            }
        };
        let addresses =
            if is_loopback { [Ipv4Addr::LOCALHOST; 2] } else { VETH_ADDRESSES }.map(IpAddr::from);
        let [client, server] = [(0, Side::Client), (1, Side::Server)].map(|(index, side)| {
            let (local, remote) = (addresses[index], addresses[1 - index]);
            let (cpu, namespace) = (Some(self.cpus[index]), pair.map(|pair| &pair[index]));
            self.launcher.start_end(job, Placement { side, local, remote, cpu, namespace })
        });
        Ok([client?, server?])
    }
}
