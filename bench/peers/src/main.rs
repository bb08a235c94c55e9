//! The systems that `amo-bench` compares amo with. It starts this program for each end of a trial.

mod aeron;
mod grpc;
mod jetstream;
mod nats;
mod quic;
mod reactor;
mod zeromq;

use std::ffi::OsStr;
use std::process::{Command, ExitCode};

use amo_bench_kit::{End, Ends};
use anyhow::{Context, Result};

fn find(system: &str) -> Option<Ends> {
    Some(match system {
        "aeron" => aeron::DRIVER,
        "aeron-invoker" => aeron::INVOKER,
        "grpc" => grpc::ENDS,
        "jetstream" => jetstream::ENDS,
        "nats" => nats::ENDS,
        "quic" => quic::ENDS,
        "zeromq" => zeromq::ENDS,
        _ => return None,
    })
}

/// Starts a driver or a broker that dies with this end, and whose time is charged to it.
fn start_helper(end: &mut End, program: impl AsRef<OsStr>, arguments: &[&str]) -> Result<()> {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL"]).arg(program).args(arguments);
    end.charge(command.spawn().context("cannot run setpriv; install util-linux")?.id());
    Ok(())
}

fn main() -> Result<ExitCode> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [command, setup] if command == "end" => Ok(End::main(setup, find)),
        [command] if command == aeron::DRIVER_COMMAND => aeron::drive(),
        _ => anyhow::bail!("amo-bench starts this program; run `amo-bench compare`"),
    }
}
