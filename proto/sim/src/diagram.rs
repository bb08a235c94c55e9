//! Sequence diagrams: a column for each host, time running down.

use std::fmt::Write;

use amo_proto::wire::{Body, Chunk, Chunks, Direction, Frame, Head, Header, Kind, Quiet};
use amo_proto::{NodeId, ResponderIncarnation};

use crate::world::{Step, TraceEntry};

const COLUMN_WIDTH: usize = 12;

/// Draws the last `max_lines` lines of a trace.
pub fn draw(trace: &[TraceEntry], max_lines: usize) -> String {
    let hosts = trace.iter().map(|line| line.host + 1).max().unwrap_or(0);
    let skipped = trace.len().saturating_sub(max_lines);
    let names: String =
        (0..hosts).map(|host| format!("{:COLUMN_WIDTH$}", format!("host {host}"))).collect();
    let mut out = format!("{:>10}  {}\n", "ms", names.trim_end());
    if skipped > 0 {
        _ = writeln!(out, "{:>10}  ({skipped} earlier lines)", "");
    }
    for TraceEntry { at, host, step } in &trace[skipped..] {
        let mut lanes = vec![' '; hosts.saturating_sub(1) * COLUMN_WIDTH + 1];
        lanes.iter_mut().step_by(COLUMN_WIDTH).for_each(|lane| *lane = '│');
        let here = host * COLUMN_WIDTH;
        let text = match step {
            Step::Note(text) => {
                lanes[here] = '*';
                text.clone()
            }
            Step::Sent(serial, packet) => {
                lanes[here] = 'o';
                format!("  sends p{serial}: {}", describe(&packet.bytes))
            }
            Step::Received(serial, packet) => {
                let there = packet.origin * COLUMN_WIDTH;
                lanes[here.min(there)..here.max(there)].iter_mut().skip(1).for_each(|c| *c = '─');
                lanes[here] = if there <= here { '▶' } else { '◀' };
                format!("  gets  p{serial}: {}", describe(&packet.bytes))
            }
        };
        let lanes: String = lanes.into_iter().collect();
        _ = writeln!(out, "{:>10.3}  {lanes}  {text}", at.0 as f64 / 1e6);
    }
    out
}

/// Describes a datagram. `c2.0:5` is incarnation 5 of the second id of host 0, and `y1.2.3` is the
/// third incarnation of the second run of host 1.
pub fn describe(datagram: &[u8]) -> String {
    let Ok((header, kind, mut rest)) = Header::parse(datagram) else {
        return format!("{} opaque bytes", datagram.len());
    };
    match (kind, header.direction) {
        (Kind::Plain, _) => {}
        (Kind::Sealed, _) => return format!("{} sealed bytes", datagram.len()),
        (Kind::Handshake, Direction::ToResponder) => return "HELLO".into(),
        (Kind::Handshake, Direction::ToInitiator) => return "WELCOME".into(),
        (Kind::Notice, _) => return "NOTICE".into(),
    }
    let mut text = Vec::new();
    while let Ok(Some(frame)) = Frame::take(&mut rest) {
        text.push(match frame {
            Frame::Fragment(part) => format!("Fragment {} of {}", part.index + 1, part.count),
            frame => format!("{frame:?}"),
        });
    }
    text.extend(Chunks(rest).map(|it| it.map_or_else(|error| error.to_string(), |it| chunk(&it))));
    text.join(" + ")
}

fn chunk(Chunk { initiator, number, head, body }: &Chunk<'_>) -> String {
    let quiet = |Quiet { node, time }| format!(" node {:x} q={time}", node.0);
    let (name, detail) = match *head {
        Head::Cr(request) => {
            ("CR", request.node.map_or(" cold".into(), |NodeId(id)| format!(" for node {id:x}")))
        }
        Head::Crr { quiet: it, .. } => ("CRR", quiet(it)),
        Head::CrrAck { .. } => ("CRRACK", String::new()),
        Head::CrAck { .. } => ("CRACK", String::new()),
        Head::Rej { reason, quiet: it } => ("REJ", format!(" {reason:?}{}", quiet(it))),
        Head::Data { .. } => ("DATA", String::new()),
        Head::Reset { quiet: it, .. } => ("RESET", quiet(it)),
        Head::Dr { .. } => ("DR", String::new()),
        Head::DrAck { .. } => ("DRACK", String::new()),
    };
    let responder = head.responder().map_or(String::new(), |ResponderIncarnation(y)| {
        format!(" y{}.{}.{}", (y >> 48).wrapping_sub(1), (y >> 32) as u16, y as u16)
    });
    let (id, host) = (initiator.0 >> 16, (initiator.0 >> 8) as u8);
    format!("{name} c{id}.{host}:{}{responder}{detail}{}", number.0, windows(body))
}

fn windows(body: &Body<'_>) -> String {
    let mut out = String::new();
    if let Some(segment) = body.segment {
        _ = write!(out, " seq {} ({} B)", segment.seq.0, segment.payload.len());
    }
    if let Some(ack) = body.ack {
        out += " ack";
        ack.next.inspect(|next| _ = write!(out, " <{}", next.0));
        ack.blocks().for_each(|block| _ = write!(out, " {}+{}", block.first.0, block.count));
    }
    out + if body.probe { " probe" } else { "" }
}
