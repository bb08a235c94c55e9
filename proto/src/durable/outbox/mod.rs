//! The sending end of streams: what writers ask of it, and its quotas.

mod carrying;
mod head;
mod shares;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::flaw::flawed;
use super::lot::{Draft, LOT_COST, Lot, Run};
use super::store::{Disk, Key, MESSAGES, OUTGOING, RESULTS, Store};
use super::{Context, Fault, Ports, Refusal, StreamId};
use crate::{Stamp, Time};
use carrying::{Carrier, Farewell};
use head::{Head, Outflow};
use shares::Shares;

/// Why a stream's messages are not getting through. It is tried again all the same.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trouble {
    /// Whether only an operator can help. Such a stream takes no new messages.
    pub is_broken: bool,
    /// The cause.
    pub why: String,
}

/// What a writer opens.
#[derive(Clone, Copy, Debug)]
pub struct Opening<'a> {
    /// Whose stream it is.
    pub user: u32,
    /// Its name.
    pub name: &'a str,
    /// Where it leads. If this is empty, the stream must exist.
    pub address: &'a str,
    /// The writer's own id.
    pub writer: u64,
    /// If an earlier daemon opened it: its id, and the last message that was said to be stored.
    pub known: Option<(StreamId, u64)>,
}

/// What a stream's writer may be told, after a commit.
#[derive(Clone, Copy, Debug)]
pub struct Progress<'a> {
    /// Whose stream it is.
    pub user: u32,
    /// Its name.
    pub name: &'a str,
    /// Where it leads.
    pub address: &'a str,
    /// Its last message that is on disk.
    pub stored: u64,
    /// Its last message that has an outcome.
    pub settled: u64,
    /// Its last outcome that need not be kept.
    pub forgotten: u64,
    /// What holds it up.
    pub trouble: Option<&'a Trouble>,
}

/// A stream, for an operator.
#[derive(Clone, Copy, Debug)]
pub struct OutgoingReport<'a> {
    /// Its id.
    pub id: StreamId,
    /// How far it has got.
    pub progress: Progress<'a>,
    /// What it counts in the quotas.
    pub bytes: u64,
    /// When its first message that has no outcome was stored.
    pub oldest: Option<Stamp>,
}

/// The streams that start at this node.
#[derive(Default)]
pub struct Outbox {
    flows: BTreeMap<StreamId, (Outflow, Carrier)>,
    names: BTreeMap<(u32, String), StreamId>,
    farewells: BTreeMap<StreamId, Farewell>,
    shares: Shares,
    /// Names this run, in the messages that it stores.
    term: u64,
    /// The streams with changes to commit, with something to say, and with outcomes to discard.
    dirty: BTreeSet<StreamId>,
    active: BTreeSet<StreamId>,
    untidy: BTreeSet<StreamId>,
    timers: BTreeSet<(Time, StreamId)>,
    /// What the disk can still take before the next commit, once it has been asked.
    room: Option<u64>,
    request: Vec<u8>,
}

impl Outbox {
    pub(super) fn new(term: u64) -> Self {
        Self { term, ..Self::default() }
    }

    pub(super) fn load(&mut self, id: StreamId, head: &[u8]) -> Result<(), Fault> {
        self.insert(id, Head::decode(head).ok_or_else(|| Key::head(OUTGOING, id).damaged())?);
        self.untidy.insert(id);
        Ok(())
    }

    fn insert(&mut self, id: StreamId, head: Head) {
        self.shares.add(&head);
        self.names.insert((head.user, head.name.clone()), id);
        self.active.insert(id);
        let carrier = Carrier::new(head.settled);
        self.flows.insert(id, (Outflow::new(id, head), carrier));
    }

    /// The stream that a user has under this name.
    pub fn find(&self, user: u32, name: &str) -> Option<StreamId> {
        self.names.get(&(user, name.into())).copied()
    }

    /// Opens a stream for a writer, or makes it. The host sees to it that no other has it open.
    pub fn open<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        opening: Opening<'_>,
    ) -> Result<StreamId, Refusal> {
        let Opening { user, name, address, writer, known } = opening;
        let id = match (self.find(user, name), known) {
            (found, Some((id, _))) if found != Some(id) => {
                return Err(Refusal::Broken(format!(
                    "stream {name:?} has been dropped, or its store wiped, since it was opened"
                )));
            }
            (Some(id), _) => id,
            (None, _) => self.make(cx, opening)?,
        };
        let head = &mut self.flows.get_mut(&id).expect("names lead to streams").0.head;
        head.admit(address, writer, known.map(|(_, stored)| stored))?;
        if core::mem::replace(&mut head.writer, writer) != writer {
            self.dirty.insert(id);
            cx.store.urge();
        }
        Ok(id)
    }

    fn make<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        opening: Opening<'_>,
    ) -> Result<StreamId, Refusal> {
        let Opening { user, name, address, .. } = opening;
        let full = |whose: &str, limit: usize, key: &str| {
            Err(Refusal::Full(format!(
                "{whose} has its limit of {limit} streams; drop one, or raise {key}"
            )))
        };
        if address.is_empty() {
            return Err(Refusal::Invalid(format!("user {user} has no stream {name:?}")));
        } else if self.flows.len() >= cx.limits.max_streams {
            return full("the daemon", cx.limits.max_streams, "max_streams");
        } else if self.shares.of(user).streams >= cx.limits.streams_per_user {
            return full(&format!("user {user}"), cx.limits.streams_per_user, "streams_per_user");
        }
        self.take_room(cx, name, 0)?;
        let id = cx.fresh();
        self.insert(
            id,
            Head { user, name: name.into(), address: address.into(), ..Head::default() },
        );
        Ok(id)
    }

    fn take_room<D: Disk>(
        &mut self,
        cx: &Context<D>,
        name: &str,
        bytes: u64,
    ) -> Result<(), Refusal> {
        let room = self.room.get_or_insert_with(|| cx.store.room(self.shares.all.bytes));
        if *room <= bytes {
            self.room = None;
            return Err(Refusal::Full(format!(
                "the disk of the state directory has no room for more of stream {name:?}; free some"
            )));
        }
        *room -= bytes;
        Ok(())
    }

    /// The number of a stream's next message.
    pub fn next(&self, id: StreamId) -> u64 {
        self.flows.get(&id).map_or(0, |(flow, _)| flow.head.stored + 1)
    }

    /// Stores a message at the next commit. It is ignored unless it is the stream's next.
    #[inline]
    pub fn append<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        id: StreamId,
        (sequence, call): (u64, bool),
        message: &[u8],
    ) -> Result<(), Refusal> {
        let Some((flow, _)) = self.flows.get(&id).filter(|it| it.0.head.stored + 1 == sequence)
        else {
            return Ok(());
        };
        let (run, &Head { user, ref name, .. }) =
            (Run::message(sequence, call, message), &flow.head);
        let (cost, limits) = (run.size() as u64 + LOT_COST, &cx.limits);
        for (used, limit, key) in [
            (self.shares.all.bytes, limits.max_stored, "max_stored"),
            (self.shares.of(user).bytes, limits.stored_per_user, "stored_per_user"),
        ] {
            if used + cost > limit {
                return Err(Refusal::Full(format!(
                    "message {sequence} of stream {name:?} would pass {key}, which is {limit} bytes; \
                     wait for deliveries, forget outcomes, or raise it"
                )));
            }
        }
        match &mut self.room {
            Some(room) if *room > cost => *room -= cost,
            _ => self.take_room(cx, &name.clone(), cost)?,
        }
        let (flow, term) = (&mut self.flows.get_mut(&id).expect("it was found above").0, self.term);
        if flow.draft.is_none() {
            self.dirty.insert(id);
        }
        self.shares.book(flow, |flow| flow.append(cx, run, term));
        match flawed!(cx.limits, StoredBeforeSync) {
            true => flow.stable.stored = sequence,
            false => cx.store.urge(),
        }
        Ok(())
    }

    /// Lets the outcomes up to this one go, even those that are yet to come.
    pub fn forget(&mut self, id: StreamId, through: u64) {
        if let Some((Outflow { head, .. }, _)) = self.flows.get_mut(&id)
            && head.forgotten < through.min(head.stored)
        {
            head.forgotten = through.min(head.stored);
            self.dirty.insert(id);
            self.untidy.insert(id);
        }
    }

    /// Removes a stream with all that it holds, and tells its receiver if that can be done soon.
    pub fn remove<D: Disk>(&mut self, cx: &mut Context<D>, id: StreamId) {
        let Some((Outflow { head, .. }, _)) = self.flows.remove(&id) else { return };
        self.shares.remove(&head);
        self.names.remove(&(head.user, head.name));
        cx.store.drops += 1;
        cx.store.purge(&[OUTGOING, MESSAGES, RESULTS], id);
        if self.farewells.len() < cx.limits.max_streams {
            self.farewells.insert(id, Farewell::new(head.address));
        }
        self.active.insert(id);
    }

    /// How a stream stands, unless it has been removed.
    pub fn progress(&self, id: StreamId) -> Option<Progress<'_>> {
        let (Outflow { head, stable, .. }, carrier) = self.flows.get(&id)?;
        let Head { user, ref name, ref address, settled, forgotten, .. } = *head;
        let (stored, trouble) = (stable.stored, carrier.trouble.as_ref());
        Some(Progress { user, name, address, stored, settled, forgotten, trouble })
    }

    /// The lot with the outcome of a message that is settled and not forgotten.
    pub fn outcomes<D: Disk>(
        &self,
        cx: &Context<D>,
        id: StreamId,
        sequence: u64,
    ) -> Result<Lot, Fault> {
        cx.store.get(RESULTS, id, sequence)
    }

    /// Every stream.
    pub fn report(&self) -> impl Iterator<Item = OutgoingReport<'_>> {
        self.flows.iter().filter_map(|(&id, (Outflow { head, .. }, _))| {
            let oldest = (head.settled < head.stored).then_some(head.oldest);
            Some(OutgoingReport { id, progress: self.progress(id)?, bytes: head.bytes(), oldest })
        })
    }

    /// What all streams count in the quotas.
    pub fn bytes(&self) -> u64 {
        self.shares.all.bytes
    }

    pub(super) fn in_flight_bytes(&self) -> u64 {
        self.flows.values().map(|(_, carrier)| carrier.in_flight_bytes() as u64).sum()
    }

    /// A stream's call that was `Full` may now go.
    pub fn wake(&mut self, id: StreamId) {
        self.active.insert(id);
    }

    /// Ends every round, before a planned stop.
    pub fn pause(&mut self, ports: &mut impl Ports) {
        self.flows.values_mut().for_each(|(flow, carrier)| carrier.pause(flow, ports));
    }

    /// The reply to a stream's oldest call, or why there is none.
    pub fn answered<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        id: StreamId,
        answer: Result<&[u8], &str>,
    ) -> Result<(), Fault> {
        self.active.insert(id);
        if let Some(farewell) = self.farewells.get_mut(&id) {
            farewell.answered(cx.now, answer.is_ok());
        } else if let Some((flow, carrier)) = self.flows.get_mut(&id) {
            carrier.is_choked = self.shares.chokes(cx, &flow.head);
            if self.shares.book(flow, |flow| carrier.answered(cx, flow, answer))? {
                self.dirty.insert(id);
            }
        }
        Ok(())
    }

    pub(super) fn tidy<D: Disk>(&mut self, cx: &mut Context<D>) -> Result<(), Fault> {
        for id in core::mem::take(&mut self.untidy) {
            let Some((flow, _)) = self.flows.get_mut(&id) else { continue };
            let discarded = self.shares.book(flow, |flow| flow.discard(&mut cx.store));
            if discarded != Ok(false) {
                self.dirty.insert(id);
                self.untidy.insert(id);
                self.active.insert(id);
            }
            discarded?;
        }
        Ok(())
    }

    pub(super) fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    pub(super) fn save<D: Disk>(&mut self, store: &mut Store<D>) {
        for id in &self.dirty {
            self.flows.get_mut(id).into_iter().for_each(|(flow, _)| flow.save(store));
        }
    }

    pub(super) fn committed(&mut self) {
        self.room = None;
        while let Some(id) = self.dirty.pop_first() {
            self.flows.get_mut(&id).into_iter().for_each(|(flow, _)| flow.committed());
            self.active.insert(id);
        }
    }

    pub(super) fn emit<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        ports: &mut impl Ports,
    ) -> Result<(), Fault> {
        while let Some(&(_, id)) = self.timers.first().filter(|it| it.0 <= cx.now) {
            self.timers.pop_first();
            self.active.insert(id);
        }
        while let Some(id) = self.active.pop_first() {
            let retry = if let Some((flow, carrier)) = self.flows.get_mut(&id) {
                carrier.is_choked = self.shares.chokes(cx, &flow.head);
                carrier.emit(cx, flow, &mut self.request, ports)?
            } else {
                let retry = self.farewells.get_mut(&id).and_then(|it| it.emit(cx.now, id, ports));
                if retry.is_none() {
                    self.farewells.remove(&id);
                    ports.hang_up(id);
                }
                retry
            };
            self.timers.extend(retry.filter(|&at| at != Time::NEVER).map(|at| (at, id)));
            ports.progress(id);
        }
        self.request.clear();
        self.request.shrink_to(2 * cx.limits.lot);
        Ok(())
    }

    pub(super) fn deadline(&self, now: Time) -> Option<Time> {
        let is_busy = !self.active.is_empty() || !self.untidy.is_empty();
        is_busy.then_some(now).or(self.timers.first().map(|it| it.0))
    }
}

impl Outflow {
    #[inline]
    fn append<D: Disk>(&mut self, cx: &mut Context<D>, run: Run<'_>, term: u64) {
        if let Some(full) = self.draft.take_if(|draft| !draft.takes(&run, cx.limits.lot)) {
            cx.store.put(MESSAGES, self.id, &full.finish());
        }
        let head = &mut self.head;
        if head.settled == head.stored {
            head.oldest = cx.wall;
        }
        let draft = self.draft.get_or_insert_with(|| {
            head.backlog_bytes += LOT_COST;
            Draft::new(run.first, term, cx.wall)
        });
        let before = draft.size();
        draft.push(run);
        head.backlog_bytes += (draft.size() - before) as u64;
        head.stored = run.last;
    }
}
