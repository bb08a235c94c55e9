//! The records of a stream's writer.

use std::collections::BTreeMap;

use amo_proto::durable::{self, Fault, MIN_MESSAGE, OVERHEAD, Progress, Refusal, StreamId};
use amo_ring::durable::{FromWriter, OpenReply, OpenRequest, RefusalKind, ToWriter, check_name};
use amo_ring::{Address, Corrupt, Reason, RingPair, Verdict};

use crate::channel::Allowance;
use crate::report::Counters;
use crate::worker::Engine;
use amo_engine::credentials::Credentials;
use amo_engine::grant::ClientGrant;
use amo_engine::policy::Policy;

const _: () = assert!(OVERHEAD == amo_ring::durable::OVERHEAD);

/// The longest payload that any ring takes.
const MAX_TEXT: usize = 1024;

type Denial = (RefusalKind, String);

/// What serving a writer works on.
pub(super) struct Serving<'a> {
    pub(super) engine: &'a mut Engine,
    pub(super) policy: &'a Policy,
    pub(super) writers: &'a mut BTreeMap<StreamId, u64>,
    pub(super) counters: &'a mut Counters,
}

#[derive(Default)]
pub(super) struct Writing {
    has_begun: bool,
    /// The stream that it has open, the service that this leads to, and its next number.
    pub(super) stream: Option<StreamId>,
    service: String,
    next: u64,
    /// No more of its messages are taken.
    is_ended: bool,
    /// What it has yet to be told.
    grant: Option<StreamId>,
    refusal: Option<Denial>,
    /// The last message that it knows is stored, the last outcome that it has, and the last that
    /// it wants.
    stored: u64,
    fetched: u64,
    wanted: u64,
}

fn denial(refusal: Refusal) -> Denial {
    match refusal {
        Refusal::Full(why) => (RefusalKind::Full, why),
        Refusal::Busy(why) => (RefusalKind::Busy, why),
        Refusal::Invalid(why) => (RefusalKind::Invalid, why),
        Refusal::Broken(why) => (RefusalKind::Broken, why),
    }
}

fn check_rules(policy: &Policy, who: &Credentials, service: &str) -> Result<(), Denial> {
    let why =
        || format!("user {} may not send to {service:?}; add it to the service's rule", who.uid);
    policy.may_send(who, service).then_some(()).ok_or_else(|| (RefusalKind::Denied, why()))
}

/// A stream has only these outcomes.
fn public(verdict: amo_proto::Verdict) -> Verdict {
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

impl Writing {
    /// Takes all its records, of which there is at most a ring. Returns whether it had any news.
    pub(super) fn serve(
        &mut self,
        rings: &mut RingPair,
        grant: &ClientGrant,
        serving: &mut Serving<'_>,
    ) -> Result<bool, Corrupt> {
        let (mut any, mut is_allowed) = (rings.take_notification(), false);
        let mut allowance = Allowance::of(rings);
        while let Some(frame) = rings.peek()? {
            allowance.spend(&frame)?;
            let (payload, is_first) =
                (rings.payload(&frame), !std::mem::replace(&mut self.has_begun, true));
            let copy = || payload[..payload.len().min(MAX_TEXT)].to_vec();
            let result = match (frame.record, self.stream) {
                (FromWriter::Open { stream, writer }, _) if is_first => {
                    self.open((stream, writer), &copy(), grant, serving)
                }
                (FromWriter::Drop { stream }, _) if is_first => {
                    self.remove(stream, &copy(), &grant.credentials, serving)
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
                        check_rules(serving.policy, &grant.credentials, &self.service)
                    };
                    is_allowed = allowed.is_ok();
                    let result = allowed.and_then(|()| self.append(id, call, payload, serving));
                    serving.counters.stream_refusals += u64::from(result.is_err());
                    result
                }
                (FromWriter::Fetch { through }, _) => {
                    self.wanted = through;
                    Ok(())
                }
                (FromWriter::Forget { through }, Some(id)) => {
                    serving.engine.outbox.forget(id, through);
                    Ok(())
                }
                _ => Ok(()),
            };
            result.unwrap_or_else(|denial| self.refuse(denial));
            rings.consume(&frame);
            any = true;
        }
        Ok(any)
    }

    fn refuse(&mut self, denial: Denial) {
        if !self.is_ended {
            self.is_ended = self.stream.is_none()
                || !matches!(denial.0, RefusalKind::Full | RefusalKind::Denied);
            self.refusal = Some(denial);
        }
    }

    fn open(
        &mut self,
        (id, writer): (StreamId, u64),
        bytes: &[u8],
        grant: &ClientGrant,
        serving: &mut Serving<'_>,
    ) -> Result<(), Denial> {
        let (Engine { cx, outbox, .. }, user) = (&mut *serving.engine, grant.credentials.uid);
        let is_sound = |it: &OpenRequest<'_>| {
            check_name(it.name).is_ok()
                && (it.address.is_empty() || Address::parse(it.address).is_ok())
        };
        let Some(OpenRequest { stored, fetched, name, address }) =
            OpenRequest::decode(bytes).filter(is_sound)
        else {
            return Err((RefusalKind::Invalid, "the stream's name or address is malformed".into()));
        };
        match outbox.find(user, name) {
            _ if cx.limits.max_message < MIN_MESSAGE => {
                return Err((
                    RefusalKind::Invalid,
                    format!("streams need a max_message of at least {MIN_MESSAGE}"),
                ));
            }
            Some(found) if serving.writers.contains_key(&found) && (id == 0 || id == found) => {
                return Err((
                    RefusalKind::Busy,
                    format!("another handle has stream {name:?} open"),
                ));
            }
            None if id == 0 && !address.is_empty() => {
                check_rules(serving.policy, &grant.credentials, service_of(address))?
            }
            _ => {}
        }
        let known = (id != 0).then_some((id, stored));
        let id = outbox
            .open(cx, durable::Opening { user, name, address, writer, known })
            .map_err(denial)?;
        serving.writers.insert(id, grant.id);
        self.service =
            outbox.progress(id).map(|it| service_of(it.address).into()).unwrap_or_default();
        (self.stream, self.grant, self.next) = (Some(id), Some(id), outbox.next(id));
        (self.stored, self.fetched) = (stored, fetched);
        Ok(())
    }

    /// Anyone may drop their own streams. Root and the daemon's user may drop any.
    fn remove(
        &mut self,
        id: StreamId,
        name: &[u8],
        who: &Credentials,
        serving: &mut Serving<'_>,
    ) -> Result<(), Denial> {
        let (Engine { cx, outbox, inbox, .. }, uid) = (&mut *serving.engine, who.uid);
        let name = String::from_utf8_lossy(name);
        let missing = || (RefusalKind::Invalid, format!("user {uid} has no stream {name:?}"));
        let id = if id != 0 { id } else { outbox.find(uid, &name).ok_or_else(missing)? };
        let owner = outbox.progress(id).map(|progress| progress.user);
        if ![owner, Some(0), Some(rustix::process::geteuid().as_raw())].contains(&Some(uid)) {
            return Err((
                RefusalKind::Denied,
                format!("only its owner, root or the daemon's user may drop stream {id:016x}"),
            ));
        } else if owner.is_some() {
            outbox.remove(cx, id);
        } else if !inbox.remove(cx, id) {
            return Err((RefusalKind::Invalid, format!("there is no stream {id:016x}")));
        }
        tracing::info!(uid, stream = format!("{id:016x}"), "dropped a stream");
        self.grant = Some(id);
        Ok(())
    }

    #[inline]
    fn append(
        &mut self,
        id: StreamId,
        call: bool,
        message: &[u8],
        serving: &mut Serving<'_>,
    ) -> Result<(), Denial> {
        let (Engine { cx, outbox, .. }, sequence) = (&mut *serving.engine, self.next);
        if message.len() + OVERHEAD > cx.limits.max_message {
            return Err((
                RefusalKind::Invalid,
                format!("message {sequence} is over the daemon's max_message"),
            ));
        }
        outbox.append(cx, id, (sequence, call), message).map_err(denial)?;
        self.next += 1;
        serving.counters.stream_messages += 1;
        Ok(())
    }

    /// Tells it what there is room for, after a commit.
    pub(super) fn tell(
        &mut self,
        rings: &mut RingPair,
        Engine { cx, outbox, .. }: &Engine,
    ) -> Result<(), Fault> {
        let progress = self.stream.and_then(|id| outbox.progress(id));
        match progress {
            None if self.stream.take().is_some() => {
                self.grant = None;
                self.fail("the stream has been dropped");
            }
            Some(Progress { name, trouble: Some(trouble), .. })
                if trouble.is_broken && !self.is_ended =>
            {
                self.refuse((
                    RefusalKind::Broken,
                    format!("stream {name:?} is held up: {}", trouble.why),
                ));
            }
            _ => {}
        }
        self.tell_state(rings, progress);
        let Some((id, progress)) = self.stream.zip(progress).filter(|_| self.grant.is_none())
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
                    verdict => (public(verdict), run.bytes),
                };
                if rings.write(ToWriter::Outcome { last: run.last, verdict }, reply).is_err() {
                    return Ok(());
                }
                self.fetched = run.last;
            }
        }
        Ok(())
    }

    /// A writer takes a refusal to mean that nothing more than it has been told is stored.
    fn tell_state(&mut self, rings: &mut RingPair, progress: Option<Progress<'_>>) -> Option<()> {
        let stored = progress.map_or(self.stored, |it| it.stored);
        if let Some(stream) = self.grant {
            let opened = progress.map(|it| {
                OpenReply { stored, forgotten: it.forgotten, address: it.address }.encode()
            });
            rings.write(ToWriter::Opened { stream }, &opened.unwrap_or_default()).ok()?;
            (self.grant, self.stored) = (None, stored);
        }
        if self.stored < stored {
            rings.write(ToWriter::Stored { through: stored }, &[]).ok()?;
            self.stored = stored;
        }
        let (problem, why) = self.refusal.as_ref()?;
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

    /// Whether it has been refused, and does not know. Its library takes a released message for
    /// stored unless it is told otherwise.
    pub(super) fn is_owed_refusal(&self) -> bool {
        self.refusal.is_some()
    }

    fn fail(&mut self, why: &str) {
        (self.is_ended, self.refusal) = (true, Some((RefusalKind::Broken, why.into())));
    }

    /// Tells it, once, that the store cannot be used, and takes nothing more from it.
    pub(super) fn dismiss(&mut self, rings: &mut RingPair, why: &str) {
        let stored = self.stored;
        match (self.stream.take(), self.grant.take()) {
            (Some(_), _) if self.next > stored + 1 => {
                self.fail(&format!("{why}. The messages after {stored} may yet be stored: open the stream again to see"));
            }
            (None, None) if self.is_ended => {}
            _ => self.fail(why),
        }
        self.has_begun = true;
        let mut allowance = Allowance::of(rings);
        while let Ok(Some(frame)) = rings.peek::<FromWriter>()
            && allowance.spend(&frame).is_ok()
        {
            rings.consume(&frame);
        }
        rings.take_notification();
        self.tell_state(rings, None);
    }
}
