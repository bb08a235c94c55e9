//! Chunks: the connection layer's messages, several to a datagram.

use super::cursor::{Reader, Writer};
use super::{Body, WireError};
use crate::{
    Admission, Incarnation, InitiatorId, NodeId, Params, Reason, ResponderIncarnation, Span, Stamp,
};

/// One connection's part of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunk<'a> {
    /// The initiator of the connection.
    pub initiator: InitiatorId,
    /// The initiator's incarnation.
    pub number: Incarnation,
    /// The message for the connection's state machine.
    pub head: Head<'a>,
    /// The acknowledgement and the segment, for the windows.
    pub body: Body<'a>,
}

/// Shankar's messages, and those that carry or reset data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "the fields' types describe them")]
pub enum Head<'a> {
    /// CR (connection request): the initiator asks to open. Its body is the first flight.
    Cr(Request<'a>),
    /// CRR (reply to a request): the responder asks the initiator to prove that it is live.
    Crr { responder: ResponderIncarnation, admission: Admission, quiet: Quiet },
    /// CRRACK: the initiator's proof that it is live. It heads the initiator's data until the
    /// responder answers.
    CrrAck { responder: ResponderIncarnation },
    /// CRACK: the responder opened at once. It heads the responder's data until the initiator
    /// answers.
    CrAck { responder: ResponderIncarnation, admission: Admission, node: NodeId },
    /// REJ: the responder refuses, for good.
    Rej { reason: Reason, quiet: Quiet },
    /// Traffic on an open connection, either way.
    Data { responder: ResponderIncarnation },
    /// The responder does not know this connection.
    Reset { responder: ResponderIncarnation, quiet: Quiet },
    /// DR (disconnect request): the initiator is done with this connection; `confirm` asks for
    /// DRACK.
    Dr { responder: ResponderIncarnation, confirm: bool },
    /// DRACK: the responder confirms a DR.
    DrAck { responder: ResponderIncarnation },
}

/// The contents of CR. They are fixed for one incarnation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Request<'a> {
    /// The node that has this id cached, if the id is warm.
    pub node: Option<NodeId>,
    /// The initiator's wall clock when the incarnation began.
    pub stamp: Stamp,
    /// The initiator's settings.
    pub terms: Terms,
    /// The service wanted.
    pub service: &'a str,
}

/// The settings on which the two ends must agree, named as in [`Params`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Terms {
    guard: u8,
    sequence_max: u32,
    window: u16,
    incarnation_max: u32,
    incarnation_interval: Span,
    reply_time: Span,
    pub(crate) wait: Span,
}

/// A responder's statement that it has handed over nothing of an initiator for some time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Quiet {
    /// The node that makes the statement.
    pub node: NodeId,
    /// How long it has been quiet: q in `docs/internals/protocol.md`.
    pub time: Span,
}

impl Terms {
    const SIZE: usize = 35;

    pub(crate) fn of(params: &Params) -> Self {
        Self {
            guard: params.guard as u8,
            sequence_max: (params.sequence_modulus.get() - 1) as u32,
            window: params.window as u16,
            incarnation_max: (params.incarnation_modulus.get() - 1) as u32,
            incarnation_interval: params.incarnation_interval,
            reply_time: params.reply_time,
            wait: params.wait,
        }
    }

    /// Why a responder with `params` cannot serve an initiator with these terms.
    pub(crate) fn mismatch(&self, params: &Params) -> Option<Reason> {
        let ours = Self::of(params);
        let block = params.guard == crate::Guard::Block;
        [
            (self.guard != ours.guard, Reason::GuardMismatch),
            (self.sequence_max != ours.sequence_max, Reason::SequenceMismatch),
            (self.window != ours.window, Reason::WindowMismatch),
            (self.incarnation_max != ours.incarnation_max, Reason::IncarnationMismatch),
            (self.incarnation_interval < ours.incarnation_interval, Reason::IncarnationMismatch),
            (block && self.reply_time != ours.reply_time, Reason::TimingMismatch),
            (params.trust_packet_lifetime && self.wait > ours.wait, Reason::TimingMismatch),
        ]
        .into_iter()
        .find_map(|(differs, reason)| differs.then_some(reason))
    }

    fn parse(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(Self {
            guard: reader.u8()?,
            sequence_max: reader.u32()?,
            window: reader.u16()?,
            incarnation_max: reader.u32()?,
            incarnation_interval: Span(reader.u64()?),
            reply_time: Span(reader.u64()?),
            wait: Span(reader.u64()?),
        })
    }

    fn write(&self, out: &mut Writer<'_>) {
        out.u8(self.guard);
        out.u32(self.sequence_max);
        out.u16(self.window);
        out.u32(self.incarnation_max);
        for span in [self.incarnation_interval, self.reply_time, self.wait] {
            out.u64(span.0);
        }
    }
}

impl Quiet {
    fn parse(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(Self { node: NodeId(reader.u128()?), time: Span(reader.u64()?) })
    }

    fn write(&self, out: &mut Writer<'_>) {
        out.u128(self.node.0);
        out.u64(self.time.0);
    }
}

impl<'a> Request<'a> {
    fn parse(reader: &mut Reader<'a>) -> Result<Self, WireError> {
        let node = Some(NodeId(reader.u128()?)).filter(|node| node.0 != 0);
        let (stamp, terms) = (Stamp(reader.u64()?), Terms::parse(reader)?);
        let len = reader.u8()?.into();
        let service =
            str::from_utf8(reader.bytes(len)?).map_err(|_| WireError::Invalid("service name"))?;
        Ok(Self { node, stamp, terms, service })
    }

    fn write(&self, out: &mut Writer<'_>) {
        out.u128(self.node.map_or(0, |node| node.0));
        out.u64(self.stamp.0);
        self.terms.write(out);
        out.u8(self.service.len() as u8);
        out.bytes(self.service.as_bytes());
    }
}

impl<'a> Head<'a> {
    /// The kind byte, and the size of the fields.
    fn kind_and_size(&self) -> (u8, usize) {
        match self {
            Self::Cr(request) => (1, 25 + Terms::SIZE + request.service.len()),
            Self::Crr { .. } => (2, 33),
            Self::CrrAck { .. } => (3, 8),
            Self::CrAck { .. } => (4, 25),
            Self::Rej { .. } => (5, 25),
            Self::Data { .. } => (6, 8),
            Self::Reset { .. } => (7, 32),
            Self::Dr { .. } => (8, 9),
            Self::DrAck { .. } => (9, 8),
        }
    }

    fn parse(kind: u8, r: &mut Reader<'a>) -> Result<Self, WireError> {
        let responder = |r: &mut Reader<'_>| r.u64().map(ResponderIncarnation);
        let admission = |r: &mut Reader<'_>| {
            Admission::ALL.get(usize::from(r.u8()?)).copied().ok_or(WireError::Invalid("admission"))
        };
        Ok(match kind {
            1 => Self::Cr(Request::parse(r)?),
            2 => Self::Crr {
                responder: responder(r)?,
                admission: admission(r)?,
                quiet: Quiet::parse(r)?,
            },
            3 => Self::CrrAck { responder: responder(r)? },
            4 => Self::CrAck {
                responder: responder(r)?,
                admission: admission(r)?,
                node: NodeId(r.u128()?),
            },
            5 => Self::Rej { reason: Reason::from_code(r.u8()?), quiet: Quiet::parse(r)? },
            6 => Self::Data { responder: responder(r)? },
            7 => Self::Reset { responder: responder(r)?, quiet: Quiet::parse(r)? },
            8 => Self::Dr { responder: responder(r)?, confirm: r.u8()? != 0 },
            9 => Self::DrAck { responder: responder(r)? },
            _ => return Err(WireError::Invalid("chunk kind")),
        })
    }

    /// The responder incarnation that this message names.
    pub fn responder(&self) -> Option<ResponderIncarnation> {
        match *self {
            Self::Cr(_) | Self::Rej { .. } => None,
            Self::Crr { responder, .. }
            | Self::CrrAck { responder }
            | Self::CrAck { responder, .. }
            | Self::Data { responder }
            | Self::Reset { responder, .. }
            | Self::Dr { responder, .. }
            | Self::DrAck { responder } => Some(responder),
        }
    }

    fn write(&self, out: &mut Writer<'_>) {
        if let Some(responder) = self.responder() {
            out.u64(responder.0);
        }
        match self {
            Self::Cr(request) => request.write(out),
            Self::Crr { admission, quiet, .. } => {
                out.u8(*admission as u8);
                quiet.write(out);
            }
            Self::CrAck { admission, node, .. } => {
                out.u8(*admission as u8);
                out.u128(node.0);
            }
            Self::Rej { reason, quiet } => {
                out.u8(*reason as u8);
                quiet.write(out);
            }
            Self::Reset { quiet, .. } => quiet.write(out),
            Self::Dr { confirm, .. } => out.u8((*confirm).into()),
            Self::CrrAck { .. } | Self::Data { .. } | Self::DrAck { .. } => {}
        }
    }
}

/// The header of a chunk to be written: everything but its body.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Envelope<'a> {
    pub(crate) initiator: InitiatorId,
    pub(crate) number: Incarnation,
    pub(crate) head: Head<'a>,
}

impl Envelope<'_> {
    pub(crate) fn size(&self) -> usize {
        23 + self.head.kind_and_size().1
    }

    pub(crate) fn write<'b>(&self, out: &mut Writer<'b>, body: impl FnOnce(&mut Writer<'b>)) {
        let start = out.len();
        out.u8(self.head.kind_and_size().0);
        out.u16(0);
        out.u128(self.initiator.0);
        out.u32(self.number.0);
        self.head.write(out);
        debug_assert_eq!(out.len() - start, self.size());
        body(out);
        out.patch(start + 1, &((out.len() - start - 3) as u16).to_le_bytes());
    }
}

/// The chunks in the bytes after a header. A zero byte, which pads, or an error ends them.
pub struct Chunks<'a>(pub &'a [u8]);

impl<'a> Iterator for Chunks<'a> {
    type Item = Result<Chunk<'a>, WireError>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut rest = Reader(core::mem::take(&mut self.0));
        let kind = rest.u8().ok().filter(|&kind| kind != 0)?;
        let mut parse = || {
            let len = rest.u16()?.into();
            let mut reader = Reader(rest.bytes(len)?);
            let (initiator, number) = (InitiatorId(reader.u128()?), Incarnation(reader.u32()?));
            let head = Head::parse(kind, &mut reader)?;
            let chunk = Chunk { initiator, number, head, body: Body::parse(reader)? };
            self.0 = rest.0;
            Ok(chunk)
        };
        Some(parse())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Seq;
    use crate::wire::{Block, BodyWriter};

    fn heads() -> [Head<'static>; 9] {
        let (responder, node) = (ResponderIncarnation(7), NodeId(9));
        let (quiet, admission) = (Quiet { node, time: Span(11) }, Admission::Clock);
        let terms = Terms::of(&Params::default());
        [
            Head::Cr(Request { node: Some(node), stamp: Stamp(5), terms, service: "écho" }),
            Head::Crr { responder, admission, quiet },
            Head::CrrAck { responder },
            Head::CrAck { responder, admission, node },
            Head::Rej { reason: Reason::Busy, quiet },
            Head::Data { responder },
            Head::Reset { responder, quiet },
            Head::Dr { responder, confirm: true },
            Head::DrAck { responder },
        ]
    }

    #[test]
    fn every_head_reads_back_and_no_prefix_of_it_does() {
        let block = Block { first: Seq(8), count: 2 };
        for head in heads() {
            let mut buffer = [0; 256];
            let mut out = Writer::new(&mut buffer);
            Envelope { initiator: InitiatorId(1), number: Incarnation(2), head }.write(
                &mut out,
                |out| {
                    let mut body = BodyWriter::new(out);
                    body.ack(Some(Seq(3)), 4, Span::micros(5), &[block]);
                    body.segment(Seq(6), 2).copy_from_slice(b"hi");
                },
            );
            let len = out.len();

            let [chunk] = Chunks(&buffer).collect::<Result<Vec<_>, _>>().unwrap()[..] else {
                panic!("one chunk, then padding");
            };
            assert_eq!(
                (chunk.initiator, chunk.number, chunk.head),
                (InitiatorId(1), Incarnation(2), head)
            );
            let ack = chunk.body.ack.unwrap();
            assert_eq!((ack.next, ack.credit, ack.delay), (Some(Seq(3)), 4, Span::micros(5)));
            assert_eq!(ack.blocks().collect::<Vec<_>>(), [block]);
            assert_eq!(chunk.body.segment.unwrap().payload, b"hi");
            for cut in 1..len {
                assert_eq!(Chunks(&buffer[..cut]).next(), Some(Err(WireError::Truncated)));
            }
        }
    }
}
