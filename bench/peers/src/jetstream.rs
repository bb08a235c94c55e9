//! NATS JetStream with file storage, with its server on the receiver's host.
//!
//! These are its fastest settings that keep a stream on disk: publishers await no acknowledgement,
//! messages carry no id for deduplication, the consumer acknowledges a batch at a time, and the
//! server syncs no message before it delivers it, as is its default.

use std::net::TcpListener;

use amo_bench_kit::{Contact, End, Ends};
use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::StreamExt;

use crate::nats::{self, ANSWERS, CLOSED};
use crate::reactor::Reactor;

/// A message that is published to the stream's subject is stored.
pub const ENDS: Ends = Ends { serve, connect: nats::connect };

const STREAM: &str = r#"{"name":"S","subjects":["m"],"storage":"file","max_bytes":1073741824}"#;
const CONSUMER: &str = r#"{"stream_name":"S","config":{"durable_name":"C","deliver_subject":"d",
    "deliver_policy":"all","ack_policy":"all","max_ack_pending":-1}}"#;

fn serve(mut end: End) -> Result<()> {
    let (address, directory) =
        (TcpListener::bind(end.here(0))?.local_addr()?, std::env::temp_dir());
    let (config, store) = (directory.join("nats.conf"), directory.join("jetstream"));
    let settings = format!(
        "listen: \"{address}\"\nmax_pending: 1GB\nlog_file: /dev/null\njetstream {{ store_dir: {store:?} }}\n"
    );
    std::fs::write(&config, settings)?;
    crate::start_helper(&mut end, nats::broker()?, &["--config", &config.to_string_lossy()])?;
    Reactor::new()?.run(async {
        let (client, mut messages) = nats::join(address, "d".into()).await?;
        for (subject, body) in
            [("STREAM.CREATE.S", STREAM), ("CONSUMER.DURABLE.CREATE.S.C", CONSUMER)]
        {
            let answer = client.request(format!("$JS.API.{subject}"), body.into()).await?.payload;
            let answer = String::from_utf8_lossy(&answer);
            ensure!(!answer.contains("\"error\""), "nats-server refused {subject}: {answer}");
        }
        let mut responder = end.ready(Contact::port(address.port()))?;
        loop {
            let message = messages.next().await.context(CLOSED)?;
            if let Some(answer) = responder.answer(&message.payload) {
                client.publish(ANSWERS, message.payload.slice_ref(answer)).await?;
                client
                    .publish(message.reply.context("a message was not stored")?, Bytes::new())
                    .await?;
            }
        }
    })
}
