//! A process that sends through `amo::tokio`, with many calls in flight and a busy runtime.
//!
//! Each client has a runtime of its own, and starts nothing until its last burst has ended. A
//! wake-up that the library loses is therefore not made good by other traffic: the burst hangs.
//! Bursts to a slow service make it likely that a daemon dies just after it has given one of their
//! outcomes, with others still to come.

use std::sync::Arc;

use amo::tokio::{Client, Sender};
use anyhow::Result;
use fastrand::Rng;
use tokio::task::JoinSet;

use super::history::{ClientArguments, Entry, HistoryWriter, PhaseFlag};
use super::listener::service_name;
use super::outgoing::{SenderLog, random_deadline, time_left, without_reply};
use super::runtime::{in_tokio, join_all, keep_busy, on_threads};

/// How many clients a process has, without a slow service and with one.
const CLIENTS: usize = 2;
const CLIENTS_OF_SLOW_SERVICE: usize = 12;

struct LoggedSender {
    log: SenderLog,
    sender: Sender,
}

pub(super) fn run(
    common: &ClientArguments,
    addresses: &[String],
    slow_service: Option<usize>,
) -> Result<()> {
    let history = common.history()?;
    let clients = if slow_service.is_some() { CLIENTS_OF_SLOW_SERVICE } else { CLIENTS };
    on_threads(clients, common.seed, |rng| {
        in_tokio(work(common, addresses, slow_service, &history, rng))
    })
}

async fn work(
    common: &ClientArguments,
    addresses: &[String],
    slow_service: Option<usize>,
    history: &Arc<HistoryWriter>,
    mut rng: Rng,
) -> Result<()> {
    let client = Client::connect(&common.options()).await?;
    tokio::spawn(keep_busy(rng.fork()));
    let open = |service: usize| -> Result<_> {
        let local = format!("/{}", service_name(service as u64));
        let sender = client.sender(addresses.get(service).unwrap_or(&local))?;
        Ok(Arc::new(LoggedSender { log: SenderLog::new(history, service), sender }))
    };
    let mut senders: Vec<_> = (0..addresses.len()).map(open).collect::<Result<_>>()?;
    let slow = slow_service.map(open).transpose()?;
    while !PhaseFlag::End.is_set(&common.directory) {
        if rng.u8(..4) == 0 {
            let service = rng.usize(..senders.len());
            senders[service] = open(service)?;
        }
        match slow.is_some() && rng.u8(..16) > 0 {
            true => burst(slow.as_slice(), None, &mut rng).await?,
            false => burst(&senders, random_deadline(&mut rng), &mut rng).await?,
        }
    }
    for sender in senders {
        sender.exchange(None, rng.fork()).await?;
    }
    history.append(Entry::Closed)
}

/// Starts a task for each of some messages to any of the services, and waits for them all.
async fn burst(senders: &[Arc<LoggedSender>], deadline: Option<u64>, rng: &mut Rng) -> Result<()> {
    let mut tasks = JoinSet::new();
    for _ in 0..rng.usize(2..16) {
        tasks.spawn(senders[rng.usize(..senders.len())].clone().exchange(deadline, rng.fork()));
    }
    join_all(tasks).await
}

impl LoggedSender {
    /// The message is numbered and sent in one poll, so the numbers give the order.
    async fn exchange(self: Arc<Self>, deadline: Option<u64>, mut rng: Rng) -> Result<()> {
        let call = rng.bool();
        let (id, message) = self.log.next_message(call, deadline, &mut rng)?;
        let timed = deadline.map(|deadline| self.sender.with_timeout(time_left(deadline)));
        let sender = timed.as_ref().unwrap_or(&self.sender);
        let outcome = match (call, rng.bool()) {
            (true, true) => sender.call(message).await,
            (true, false) => sender.start_call(message).await.await,
            (false, true) => without_reply(sender.send(message).await),
            (false, false) => without_reply(sender.start_send(message).await.await),
        };
        self.log.record_outcome(id, outcome)
    }
}
