//! A writer's session: the records of its channel.

use std::collections::BTreeMap;

use amo_engine::credentials::Credentials;
use amo_engine::grant::ClientGrant;
use amo_engine::policy::Policy;
use amo_proto::durable::{self, MIN_MESSAGE, OVERHEAD, Progress, Reopen, StoreError, StreamId};
use amo_ring::durable::{FromWriter, OpenReply, OpenRequest, RefusalKind, ToWriter, check_name};
use amo_ring::{Address, Corrupt, Reason, RingPair, Verdict};

use crate::Streams;
use crate::read_budget::ReadBudget;
use crate::report::Counters;

const _: () = assert!(OVERHEAD == amo_ring::durable::OVERHEAD);

/// The longest payload that any ring takes.
const MAX_TEXT: usize = 1024;

/// A refusal as the writer is told it.
struct Refusal {
    kind: RefusalKind,
    why: String,
}

impl Refusal {
    fn new(kind: RefusalKind, why: String) -> Self {
        Self { kind, why }
    }
}

impl From<durable::Refusal> for Refusal {
    fn from(refusal: durable::Refusal) -> Self {
        match refusal {
            durable::Refusal::Full(why) => Self::new(RefusalKind::Full, why),
            durable::Refusal::Busy(why) => Self::new(RefusalKind::Busy, why),
            durable::Refusal::Invalid(why) => Self::new(RefusalKind::Invalid, why),
            durable::Refusal::Broken(why) => Self::new(RefusalKind::Broken, why),
        }
    }
}

/// The parts of the worker that a writer's requests use.
pub(crate) struct WriterContext<'a> {
    pub(crate) streams: &'a mut Streams,
    pub(crate) policy: &'a Policy,
    /// The channel of each open stream's writer.
    pub(crate) writers: &'a mut BTreeMap<StreamId, u64>,
    pub(crate) counters: &'a mut Counters,
}

/// Translates between a writer's records and the outbox, and keeps what the writer has yet to be
/// told. Its channel owns it, and lends it the rings.
#[derive(Default)]
pub(crate) struct WriterSession {
    /// Whether a record has been read. Only the first may open or drop a stream.
    has_begun: bool,
    /// The stream that the writer has open, and the service that it leads to.
    stream: Option<StreamId>,
    service: String,
    /// The number of the stream's next message.
    next: u64,
    /// Whether the writer has been refused for good, so that no more of its messages are taken.
    is_ended: bool,
    /// The stream of an `Opened` record that has yet to be written.
    unsent_opened: Option<StreamId>,
    refusal: Option<Refusal>,
    /// The last message that the writer has been told is stored.
    stored: u64,
    /// The last outcome that the writer has, and the last that it has asked for.
    fetched: u64,
    wanted: u64,
}

fn check_rules(policy: &Policy, credentials: &Credentials, service: &str) -> Result<(), Refusal> {
    let why = || {
        format!(
            "user {} may not send to {service:?}; add it to the service's rule",
            credentials.uid
        )
    };
    policy
        .may_send(credentials, service)
        .then_some(())
        .ok_or_else(|| Refusal::new(RefusalKind::Denied, why()))
}

/// Converts an outcome for the ring. A stream has no other outcomes than these.
fn ring_verdict(verdict: amo_proto::Verdict) -> Verdict {
    use amo_proto::Verdict::{Done, Unknown};
    Verdict::Unknown(match verdict {
        Done => return Verdict::Done,
        Unknown(amo_proto::Reason::ListenerGone) => Reason::ListenerGone,
        Unknown(amo_proto::Reason::Dropped) => Reason::Dropped,
        Unknown(amo_proto::Reason::ReplyTooLarge) => Reason::ReplyTooLarge,
        _ => Reason::Other,
    })
}

fn service_of(address: &str) -> &str {
    address.split_once('/').unwrap_or_default().1
}

impl WriterSession {
    /// Reads all the writer's records, of which there is at most a ringful. Returns whether there
    /// was anything to do.
    pub(crate) fn read(
        &mut self,
        rings: &mut RingPair,
        grant: &ClientGrant,
        context: &mut WriterContext<'_>,
    ) -> Result<bool, Corrupt> {
        let (mut any, mut is_allowed) = (rings.take_notification(), false);
        let mut budget = ReadBudget::new(rings);
        while let Some(frame) = rings.peek()? {
            budget.spend(&frame)?;
            let (payload, is_first) =
                (rings.payload(&frame), !std::mem::replace(&mut self.has_begun, true));
            let copy = || payload[..payload.len().min(MAX_TEXT)].to_vec();
            let result = match (frame.record, self.stream) {
                (FromWriter::Open { stream, writer }, _) if is_first => {
                    self.open(stream, writer, &copy(), grant, context)
                }
                (FromWriter::Drop { stream }, _) if is_first => {
                    self.remove(stream, &copy(), &grant.credentials, context)
                }
                (FromWriter::Open { .. } | FromWriter::Drop { .. }, _) => {
                    return Err(Corrupt("a stream was opened twice"));
                }
                (FromWriter::Append { sequence, call }, Some(id))
                    if sequence == self.next && !self.is_ended =>
                {
                    let allowed = if is_allowed {
                        Ok(())
                    } else {
                        check_rules(context.policy, &grant.credentials, &self.service)
                    };
                    is_allowed = allowed.is_ok();
                    let result = allowed.and_then(|()| self.append(id, call, payload, context));
                    context.counters.stream_refusals += u64::from(result.is_err());
                    result
                }
                (FromWriter::Fetch { through }, _) => {
                    self.wanted = through;
                    Ok(())
                }
                (FromWriter::Forget { through }, Some(id)) => {
                    context.streams.outbox.forget(id, through);
                    Ok(())
                }
                _ => Ok(()),
            };
            result.unwrap_or_else(|refusal| self.refuse(refusal));
            rings.consume(&frame);
            any = true;
        }
        Ok(any)
    }

    fn refuse(&mut self, refusal: Refusal) {
        if !self.is_ended {
            self.is_ended = self.stream.is_none()
                || !matches!(refusal.kind, RefusalKind::Full | RefusalKind::Denied);
            self.refusal = Some(refusal);
        }
    }

    /// Opens a stream. `id` is zero unless the writer had the stream open under an earlier daemon.
    fn open(
        &mut self,
        id: StreamId,
        writer: u64,
        bytes: &[u8],
        grant: &ClientGrant,
        context: &mut WriterContext<'_>,
    ) -> Result<(), Refusal> {
        let (Streams { cx, outbox, .. }, user) = (&mut *context.streams, grant.credentials.uid);
        let is_valid = |it: &OpenRequest<'_>| {
            check_name(it.name).is_ok()
                && (it.address.is_empty() || Address::parse(it.address).is_ok())
        };
        let Some(OpenRequest { stored, fetched, name, address }) =
            OpenRequest::decode(bytes).filter(is_valid)
        else {
            return Err(Refusal::new(
                RefusalKind::Invalid,
                "the stream's name or address is malformed".into(),
            ));
        };
        match outbox.find(user, name) {
            _ if cx.limits.max_message < MIN_MESSAGE => {
                return Err(Refusal::new(
                    RefusalKind::Invalid,
                    format!("streams need a max_message of at least {MIN_MESSAGE}"),
                ));
            }
            Some(found) if context.writers.contains_key(&found) && (id == 0 || id == found) => {
                return Err(Refusal::new(
                    RefusalKind::Busy,
                    format!("another handle has stream {name:?} open"),
                ));
            }
            None if id == 0 && !address.is_empty() => {
                check_rules(context.policy, &grant.credentials, service_of(address))?
            }
            _ => {}
        }
        let reopen = (id != 0).then_some(Reopen { stream: id, stored });
        let id = outbox.open(cx, durable::OpenRequest { user, name, address, writer, reopen })?;
        context.writers.insert(id, grant.id);
        self.service =
            outbox.progress(id).map(|it| service_of(it.address).into()).unwrap_or_default();
        (self.stream, self.unsent_opened, self.next) =
            (Some(id), Some(id), outbox.next_sequence(id));
        (self.stored, self.fetched) = (stored, fetched);
        Ok(())
    }

    /// Anyone may drop their own streams. Root and the daemon's user may drop any.
    fn remove(
        &mut self,
        id: StreamId,
        name: &[u8],
        credentials: &Credentials,
        context: &mut WriterContext<'_>,
    ) -> Result<(), Refusal> {
        let (Streams { cx, outbox, inbox, .. }, uid) = (&mut *context.streams, credentials.uid);
        let name = String::from_utf8_lossy(name);
        let missing =
            || Refusal::new(RefusalKind::Invalid, format!("user {uid} has no stream {name:?}"));
        let id = if id != 0 { id } else { outbox.find(uid, &name).ok_or_else(missing)? };
        let owner = outbox.progress(id).map(|progress| progress.user);
        if ![owner, Some(0), Some(rustix::process::geteuid().as_raw())].contains(&Some(uid)) {
            return Err(Refusal::new(
                RefusalKind::Denied,
                format!("only its owner, root or the daemon's user may drop stream {id:016x}"),
            ));
        } else if owner.is_some() {
            outbox.remove(cx, id);
        } else if !inbox.remove(cx, id) {
            return Err(Refusal::new(
                RefusalKind::Invalid,
                format!("there is no stream {id:016x}"),
            ));
        }
        tracing::info!(uid, stream = format!("{id:016x}"), "dropped a stream");
        self.unsent_opened = Some(id);
        Ok(())
    }

    #[inline]
    fn append(
        &mut self,
        id: StreamId,
        call: bool,
        message: &[u8],
        context: &mut WriterContext<'_>,
    ) -> Result<(), Refusal> {
        let (Streams { cx, outbox, .. }, sequence) = (&mut *context.streams, self.next);
        if message.len() + OVERHEAD > cx.limits.max_message {
            return Err(Refusal::new(
                RefusalKind::Invalid,
                format!("message {sequence} is over the daemon's max_message"),
            ));
        }
        outbox.append(cx, id, sequence, call, message)?;
        self.next += 1;
        context.counters.stream_messages += 1;
        Ok(())
    }

    /// After a commit, writes the stream's progress and outcomes, as far as the ring has room.
    pub(crate) fn write_progress(
        &mut self,
        rings: &mut RingPair,
        Streams { cx, outbox, .. }: &Streams,
    ) -> Result<(), StoreError> {
        let progress = self.stream.and_then(|id| outbox.progress(id));
        match progress {
            None if self.stream.take().is_some() => {
                self.unsent_opened = None;
                self.fail("the stream has been dropped");
            }
            Some(Progress { name, stall: Some(stall), .. })
                if stall.is_broken && !self.is_ended =>
            {
                self.refuse(Refusal::new(
                    RefusalKind::Broken,
                    format!("stream {name:?} is held up: {}", stall.why),
                ));
            }
            _ => {}
        }
        self.write_state(rings, progress);
        let Some((id, progress)) =
            self.stream.zip(progress).filter(|_| self.unsent_opened.is_none())
        else {
            return Ok(());
        };
        self.fetched = self.fetched.max(progress.forgotten);
        while self.fetched < self.wanted.min(progress.settled) {
            for run in outbox.outcomes(cx, id, self.fetched + 1)?.runs(self.fetched + 1) {
                let (verdict, reply) = match run.verdict() {
                    _ if run.bytes.len() > cx.limits.max_message => {
                        (Verdict::Unknown(Reason::ReplyTooLarge), &[][..])
                    }
                    verdict => (ring_verdict(verdict), run.bytes),
                };
                if rings.write(ToWriter::Outcome { last: run.last, verdict }, reply).is_err() {
                    return Ok(());
                }
                self.fetched = run.last;
            }
        }
        Ok(())
    }

    /// Writes `Opened`, `Stored` and `Refused` in that order, and stops at the first that finds no
    /// room. The writer takes a refusal to mean that nothing is stored beyond what it was told.
    fn write_state(&mut self, rings: &mut RingPair, progress: Option<Progress<'_>>) -> Option<()> {
        let stored = progress.map_or(self.stored, |it| it.stored);
        if let Some(stream) = self.unsent_opened {
            let opened = progress.map(|it| {
                OpenReply { stored, forgotten: it.forgotten, address: it.address }.encode()
            });
            rings.write(ToWriter::Opened { stream }, &opened.unwrap_or_default()).ok()?;
            (self.unsent_opened, self.stored) = (None, stored);
        }
        if self.stored < stored {
            rings.write(ToWriter::Stored { through: stored }, &[]).ok()?;
            self.stored = stored;
        }
        let Refusal { kind: problem, why } = self.refusal.as_ref()?;
        let last = progress
            .map_or(0, |it| if *problem == RefusalKind::Broken { it.settled } else { stored });
        rings
            .write(
                ToWriter::Refused { problem: *problem, last },
                &why.as_bytes()[..why.len().min(MAX_TEXT)],
            )
            .ok()?;
        self.refusal = None;
        Some(())
    }

    /// Whether a refusal has yet to be written. The writer's records must not be released until
    /// then, since the library takes a released message for stored unless it is told otherwise.
    pub(crate) fn has_unsent_refusal(&self) -> bool {
        self.refusal.is_some()
    }

    fn fail(&mut self, why: &str) {
        (self.is_ended, self.refusal) = (true, Some(Refusal::new(RefusalKind::Broken, why.into())));
    }

    /// Tells the writer, once, that the store cannot be used, and discards its records.
    pub(crate) fn on_store_failure(&mut self, rings: &mut RingPair, why: &str) {
        let stored = self.stored;
        match (self.stream.take(), self.unsent_opened.take()) {
            (Some(_), _) if self.next > stored + 1 => {
                self.fail(&format!("{why}. The messages after {stored} may yet be stored: open the stream again to see"));
            }
            (None, None) if self.is_ended => {}
            _ => self.fail(why),
        }
        self.has_begun = true;
        let mut budget = ReadBudget::new(rings);
        while let Ok(Some(frame)) = rings.peek::<FromWriter>()
            && budget.spend(&frame).is_ok()
        {
            rings.consume(&frame);
        }
        rings.take_notification();
        self.write_state(rings, None);
    }
}
