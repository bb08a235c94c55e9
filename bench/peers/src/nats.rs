//! Core NATS, with its server on the receiver's host. Answers come on one standing subscription.

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use amo_bench_kit::{Absent, Client, Contact, End, Ends, Take};
use anyhow::{Context, Result};
use async_nats::{ConnectOptions, Subject, Subscriber};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};

use crate::reactor::Reactor;

pub const ENDS: Ends = Ends { serve, connect };
const MESSAGES: Subject = Subject::from_static("m");
pub const ANSWERS: Subject = Subject::from_static("a");
pub const CLOSED: &str = "the connection to nats-server has closed";

pub fn broker() -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = std::env::split_paths(&path).chain(["/usr/sbin".into()]);
    let found = directories.map(|it| it.join("nats-server")).find(|it| it.is_file());
    Ok(found.ok_or(Absent("no nats-server; run bench/peers/install".into()))?)
}

/// Returns once the broker, which may still be starting, has the subscription.
pub async fn join(
    broker: SocketAddr,
    subject: Subject,
) -> Result<(async_nats::Client, Subscriber)> {
    let client = loop {
        let options = ConnectOptions::new().subscription_capacity(1 << 20).client_capacity(1 << 16);
        match options.connect(broker.to_string()).await {
            Ok(client) => break client,
            Err(_) => tokio::time::sleep(Duration::from_millis(5)).await,
        }
    };
    let mut subscriber = client.subscribe(subject.clone()).await?;
    client.publish(subject, Bytes::new()).await?;
    subscriber.next().await.context(CLOSED)?;
    Ok((client, subscriber))
}

fn serve(mut end: End) -> Result<()> {
    let address = TcpListener::bind(end.here(0))?.local_addr()?;
    let config = std::env::temp_dir().join("nats.conf");
    let settings = format!("listen: \"{address}\"\nmax_pending: 1GB\nlog_file: /dev/null\n");
    std::fs::write(&config, settings)?;
    crate::start_helper(&mut end, broker()?, &["--config", &config.to_string_lossy()])?;
    Reactor::new()?.run(async {
        let (client, mut messages) = join(address, MESSAGES).await?;
        let mut responder = end.ready(Contact::port(address.port()))?;
        loop {
            let message = messages.next().await.context(CLOSED)?.payload;
            if let Some(answer) = responder.answer(&message) {
                client.publish(ANSWERS, message.slice_ref(answer)).await?;
            }
        }
    })
}

struct Nats {
    client: async_nats::Client,
    /// Never dropped: that would need the runtime, and the process is about to end.
    answers: std::mem::ManuallyDrop<Subscriber>,
    reactor: Reactor,
}

pub fn connect(end: &mut End, contact: Contact) -> Result<Box<dyn Client>> {
    let reactor = Reactor::new()?;
    let (client, answers) = reactor.run(join(end.there(contact.port), ANSWERS))?;
    Ok(Box::new(Nats { client, answers: std::mem::ManuallyDrop::new(answers), reactor }))
}

impl Client for Nats {
    fn send(&mut self, _: usize, message: &[u8]) -> Result<()> {
        Ok(self.reactor.run(self.client.publish(MESSAGES, Bytes::copy_from_slice(message)))?)
    }

    fn send_batch(&mut self, _: usize, messages: &[Vec<u8>]) -> Result<()> {
        self.reactor.run(async {
            for message in messages {
                self.client.publish(MESSAGES, Bytes::copy_from_slice(message)).await?;
            }
            Ok(())
        })
    }

    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()> {
        let mut next = self.reactor.run_until(until, self.answers.next())?;
        while let Some(answer) = next {
            take(&answer.context(CLOSED)?.payload);
            next = self.answers.next().now_or_never();
        }
        Ok(())
    }
}
