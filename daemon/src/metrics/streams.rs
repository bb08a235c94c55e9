//! The metrics of durable streams.

use amo_status::Outgoing;
use amo_status::Status;

use super::page::Page;

type Column = (&'static str, &'static str, fn(&Outgoing) -> f64);

pub(super) fn streams(status: &Status, page: &mut Page) {
    let Some(streams) = &status.streams else { return };
    for (name, help, value) in [
        (
            "store_up",
            "Whether the store of the streams can be used.",
            streams.problem.is_none().into(),
        ),
        ("store_stalled", "Whether the streams are waiting for the disk.", streams.stalled.into()),
        ("stored_bytes", "What all streams' messages and replies count for.", streams.stored_bytes),
        ("max_stored_bytes", "The limit on that.", streams.max_stored),
        (
            "unconfirmed_bytes",
            "Outcomes and replies that are kept until their senders confirm them.",
            streams.unconfirmed_bytes,
        ),
        ("incoming_streams", "Streams that end at this host.", streams.incoming.len() as u64),
    ] {
        page.gauge(name, help).sample(&[], value);
    }
    let gauges: [Column; 6] = [
        ("sequence", "A stream's last stored message.", |it| it.stored as f64),
        ("backlog_messages", "Its stored messages that have no outcome.", |it| it.backlog as f64),
        ("age_seconds", "How long ago the first of those was stored.", |it| it.age_seconds),
        ("uncollected_outcomes", "Its outcomes that are kept.", |it| it.uncollected as f64),
        ("bytes", "What it counts for in the quotas.", |it| it.bytes as f64),
        ("broken", "Whether it needs an operator.", |it| u8::from(it.broken).into()),
    ];
    for (name, help, read) in gauges {
        page.gauge(&format!("stream_{name}"), help);
        for stream in &streams.outgoing {
            page.sample(
                &[("user", &stream.uid.to_string()), ("stream", &stream.name)],
                read(stream),
            );
        }
    }
}
