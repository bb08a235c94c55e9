//! A backlog that grows tenfold at each step, with a `kill -9` after each.

use std::time::{Duration, Instant};

use amo_rig::Daemon;
use anyhow::{Context, Result, ensure};

const MESSAGE_LEN: usize = 256;
const RESTARTS: usize = 5;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// How many messages of 256 bytes to store in the end
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(100..=100_000_000))]
    messages: u64,
}

/// The daemon's peak resident memory, in MiB.
fn peak_memory(daemon: &Daemon) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", daemon.process.id()))?;
    let kibibytes = status.split_whitespace().skip_while(|&word| word != "VmHWM:").nth(1);
    Ok(kibibytes.context("the kernel gives no peak of memory")?.parse::<f64>()? / 1024.0)
}

/// The space that the daemon's streams take on disk, in MiB.
fn disk_usage(daemon: &Daemon) -> Result<f64> {
    let files = std::fs::read_dir(daemon.directory().join("state/streams"))?;
    let blocks = files.map(|file| Ok(std::os::unix::fs::MetadataExt::blocks(&file?.metadata()?)));
    Ok(blocks.sum::<Result<u64>>()? as f64 / 2048.0)
}

impl Arguments {
    pub(super) fn run(&self) -> Result<()> {
        let quota = ["--set", "max_stored=64GiB"];
        let (mut sender, receiver) = (super::daemon(&quota)?, super::daemon(&[])?);
        let address = format!("{}/backlog", receiver.address());
        let open = |daemon: &Daemon| daemon.options().stream("backlog", &address);
        println!("   stored  first start  later starts  peak storing  peak at start     on disk");
        for total in [100, 10, 1].map(|part| self.messages / part) {
            let stream = open(&sender)?;
            for sequence in stream.last_stored() + 1..=total {
                stream.start_send([sequence.to_le_bytes(); MESSAGE_LEN / 8].as_flattened())?;
            }
            stream.wait_stored(total)?;
            drop(stream);
            let (storing, mut starting, mut times) = (peak_memory(&sender)?, 0f64, Vec::new());
            for _ in 0..=RESTARTS {
                sender.process.kill();
                let start = Instant::now();
                sender.restart()?;
                ensure!(open(&sender)?.last_stored() == total, "a stored message is lost");
                times.push(start.elapsed().as_secs_f64() * 1e3);
                starting = starting.max(peak_memory(&sender)?);
            }
            times[1..].sort_by(f64::total_cmp);
            let (first, median, disk) = (times[0], times[1 + RESTARTS / 2], disk_usage(&sender)?);
            println!(
                "{total:>9}{first:>10.1} ms{median:>11.1} ms{storing:>10.1} MiB{starting:>11.1} MiB{disk:>8.1} MiB"
            );
        }
        self.deliver(&sender, &receiver)
    }

    fn deliver(&self, sender: &Daemon, receiver: &Daemon) -> Result<()> {
        let (mut listener, start, mut received) =
            (receiver.options().listen("backlog")?, Instant::now(), 0u64);
        let mut is_ordered = true;
        while received < self.messages {
            listener.recv_batch(1024, |message, _| {
                received += 1;
                is_ordered &= message.starts_with(&received.to_le_bytes());
            })?;
        }
        let outcome = sender.options().existing_stream("backlog")?.outcome(self.messages)?;
        ensure!(is_ordered && outcome.is_done(), "the backlog did not arrive in order");
        let seconds = start.elapsed().as_secs_f64();
        // The table is compacted after a quiet second.
        std::thread::sleep(Duration::from_secs(2));
        let (sender_peak, receiver_peak, disk) =
            (peak_memory(sender)?, peak_memory(receiver)?, disk_usage(sender)?);
        println!(
            "delivered in {seconds:.1} s, with peaks of {sender_peak:.1} MiB at the sender and {receiver_peak:.1} MiB at the receiver; {disk:.1} MiB is left on disk"
        );
        Ok(())
    }
}
