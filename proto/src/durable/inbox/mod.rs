//! The receiving end of streams: what their senders ask of it.

mod head;
mod listeners;
mod reception;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::net::SocketAddr;

use super::flaw::flawed;
use super::store::{Disk, INCOMING, SETTLEMENTS, Store};
use super::wire::{Answer, Origin, Request, Standing};
use super::{Context, Fault, Ports, StreamId};
use crate::Span;
pub use head::Holder;
use head::{Head, Position};
use listeners::Listener;
use reception::Inflow;

/// The daemon that a stream comes from, unless it is this one.
pub type Source = Option<SocketAddr>;

/// A message for a listener.
#[derive(Clone, Copy, Debug)]
pub struct Offer<'a> {
    /// Its stream.
    pub stream: StreamId,
    /// Where that comes from, who owns it there and under what name, if the listener may not know.
    pub introduction: Option<(Source, u32, &'a str)>,
    /// Its number.
    pub sequence: u64,
    /// Whether the sender wants a reply.
    pub call: bool,
    /// Whether a listener may have been shown it before.
    pub again: bool,
    /// Its bytes.
    pub payload: &'a [u8],
}

/// A stream, for an operator.
#[derive(Clone, Copy, Debug)]
pub struct IncomingReport<'a> {
    /// Its id.
    pub id: StreamId,
    /// Where it last came from.
    pub source: Source,
    /// Its owner there.
    pub user: u32,
    /// Its name there.
    pub name: &'a str,
    /// Where it leads.
    pub service: &'a str,
    /// Every message up to this one has its outcome.
    pub settled: u64,
    /// No listener has been shown a later message than this.
    pub handed: u64,
    /// Whether it waits for a listener that has some of its messages, and is not attached.
    pub is_held: bool,
    /// What the store holds of its outcomes, until its sender confirms them.
    pub unconfirmed_bytes: u64,
}

/// The streams that end at this node.
#[derive(Default)]
pub struct Inbox {
    flows: BTreeMap<StreamId, Inflow>,
    listeners: BTreeMap<u64, Listener>,
    /// The streams with changes to commit, and those that may have something to do.
    dirty: BTreeSet<StreamId>,
    active: BTreeSet<StreamId>,
    /// Answers that wait only for a commit, and streams that listeners may forget.
    answers: Vec<(usize, Vec<u8>)>,
    withdrawn: Vec<(u64, StreamId)>,
    /// How much of a listener's work is handed over at a time. It is what a power cut may cost.
    pub lookahead: Span,
}

impl Inbox {
    pub(super) fn load<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        id: StreamId,
        head: &[u8],
    ) -> Result<(), Fault> {
        self.flows.insert(id, Inflow::new(Position::load(&mut cx.store, id, head)?));
        Ok(())
    }

    /// A call from a sender, which [`Ports::answer`] will answer.
    pub fn request<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        (ticket, source): (usize, Source),
        request: &[u8],
    ) -> Result<(), Fault> {
        let refuse = |is_broken, why: String| Answer::Refused { is_broken, why: &why }.encode();
        let answer = match Request::decode(request) {
            Err(why) => refuse(false, why),
            Ok((id, Request::Open { round, token, settled, limit, origin })) => {
                match self.admit(cx, id, (token, settled), origin) {
                    Ok(()) => self.open(cx, id, source, (round, settled, limit)),
                    Err((is_broken, why)) => refuse(is_broken, why),
                }
            }
            Ok((id, Request::Carry { round, confirmed, term, messages })) => {
                let Some(flow) = self.flows.get_mut(&id).filter(|flow| flow.is_in(round)) else {
                    self.answers.push((ticket, Answer::Again.encode()));
                    return Ok(());
                };
                flow.calls.push_back(ticket);
                if flow.position.confirm(&mut cx.store, confirmed)? {
                    self.dirty.insert(id);
                }
                if !flow.receive(term, messages, cx.limits.window) {
                    flow.end_round(&mut self.answers);
                }
                self.active.insert(id);
                return Ok(());
            }
            Ok((id, Request::Pause)) => {
                self.flows.get_mut(&id).into_iter().for_each(|it| it.end_round(&mut self.answers));
                Answer::Again.encode()
            }
            Ok((id, Request::Close)) => {
                self.remove(cx, id);
                Answer::Again.encode()
            }
        };
        self.answers.push((ticket, answer));
        Ok(())
    }

    /// Sees to it that the stream has a record which the sender can go on from, or says why not.
    fn admit<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        id: StreamId,
        (token, settled): (u64, u64),
        origin: Origin,
    ) -> Result<(), (bool, String)> {
        let name = &origin.name;
        let lost = |what: &str| {
            let why = "it was dropped there, or that store has been wiped or rolled back";
            Err((true, format!("it has {what} of stream {name:?}: {why}")))
        };
        let heeds = token != 0 && !flawed!(cx.limits, IgnoreToken);
        match self.flows.get(&id).map(|flow| &flow.position) {
            Some(known) if heeds && known.head.token != token => return lost("another record"),
            Some(known) if known.settled < settled => return lost("an older record"),
            Some(_) => return Ok(()),
            None if heeds || settled > 0 => return lost("no record"),
            None => {}
        }
        // A name is free again only if its store has dropped a stream since.
        let is_twin = |it: &Origin| {
            (it.store != origin.store || it.drops >= origin.drops)
                && *it == Origin { store: it.store, drops: it.drops, ..origin.clone() }
        };
        let twin = self.flows.iter().find(|(_, flow)| is_twin(&flow.position.head.origin));
        if let Some((twin, flow)) = twin.filter(|_| !flawed!(cx.limits, IgnoreTwin)) {
            let had = flow.position.head.tip.0;
            return Err((
                true,
                format!(
                    "it has had {had} messages of a stream {name:?} from that host, whose store has been \
                 wiped or rolled back since; if none of the new ones repeats them, run `amo streams --drop \
                 {twin:016x}` at the receiver"
                ),
            ));
        }
        if self.flows.len() >= cx.limits.max_streams {
            let limit = cx.limits.max_streams;
            return Err((
                false,
                format!("it has its limit of {limit} streams; drop one, or raise max_streams"),
            ));
        }
        let head = Head { origin, token: cx.fresh(), ..Head::default() };
        self.flows.insert(id, Inflow::new(Position::new(id, head)));
        self.dirty.insert(id);
        cx.store.urge();
        Ok(())
    }

    fn open<D: Disk>(
        &mut self,
        cx: &Context<D>,
        id: StreamId,
        source: Source,
        round: (u64, u64, u64),
    ) -> Vec<u8> {
        let flow = self.flows.get_mut(&id).expect("it has been admitted");
        flow.end_round(&mut self.answers);
        flow.start_round(round);
        if flow.set_source(source) {
            self.dirty.insert(id);
        }
        let Head { token, tip, confirmed, .. } = flow.position.head;
        let standing = Standing { token, tip, confirmed, limit: cx.limits.max_message as u64 };
        let is_ready = flow.has_news() || listeners::choose(&self.listeners, flow).is_some();
        Answer::Opened { standing, is_ready }.encode()
    }

    /// Removes a stream's record. Returns whether there was one.
    pub fn remove<D: Disk>(&mut self, cx: &mut Context<D>, id: StreamId) -> bool {
        let Some(mut flow) = self.flows.remove(&id) else { return false };
        flow.end_round(&mut self.answers);
        if let Some(key) = flow.listener {
            self.listeners.get_mut(&key).into_iter().for_each(|it| _ = it.streams.remove(&id));
            self.withdrawn.push((key, id));
        }
        cx.store.unconfirmed_bytes -= flow.position.head.kept;
        cx.store.purge(&[INCOMING, SETTLEMENTS], id);
        true
    }

    /// Ends every round. The host has answered all its calls itself, and may reuse their tickets.
    pub fn abandon_calls(&mut self) {
        self.flows.values_mut().for_each(|flow| flow.end_round(&mut self.answers));
        self.answers.clear();
    }

    /// Every stream.
    pub fn report(&self) -> impl Iterator<Item = IncomingReport<'_>> {
        self.flows.iter().map(|(&id, flow)| {
            let Position { head: Head { origin, source, handed, kept, .. }, settled, .. } =
                &flow.position;
            let Origin { user, name, service, .. } = origin;
            let (source, user, settled, handed) = (*source, *user, *settled, *handed);
            let is_held = flow.absent_holder().is_some();
            IncomingReport {
                id,
                source,
                user,
                name,
                service,
                settled,
                handed,
                is_held,
                unconfirmed_bytes: *kept,
            }
        })
    }

    pub(super) fn buffered_bytes(&self) -> u64 {
        self.flows.values().map(|flow| flow.buffered_bytes() as u64).sum()
    }

    /// Decides what is handed over in this turn, so that the commit records it.
    pub(super) fn prepare<D: Disk>(&mut self, cx: &mut Context<D>) {
        for id in &self.active {
            let Some(flow) = self.flows.get_mut(id) else { continue };
            let is_bound = listeners::bind(&mut self.listeners, cx, flow);
            let is_ready = flow.listener.is_some_and(|key| self.listeners[&key].is_ready);
            if is_bound | (is_ready && flow.hand_over(cx, self.lookahead)) {
                self.dirty.insert(*id);
                if !flawed!(cx.limits, HandOverBeforeSync) {
                    cx.store.urge();
                }
            }
        }
    }

    pub(super) fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    pub(super) fn is_busy(&self) -> bool {
        !self.active.is_empty()
    }

    pub(super) fn save<D: Disk>(&mut self, store: &mut Store<D>) {
        while let Some(id) = self.dirty.pop_first() {
            self.flows.get_mut(&id).into_iter().for_each(|flow| flow.position.save(store));
        }
    }

    pub(super) fn emit<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        ports: &mut impl Ports,
    ) -> Result<(), Fault> {
        for id in core::mem::take(&mut self.active) {
            let Some(flow) = self.flows.get_mut(&id) else { continue };
            if let Some(key) = flow.listener
                && let Some(listener) = self.listeners.get_mut(&key).filter(|it| it.is_ready)
            {
                flow.offer(cx.now, (key, listener), ports);
            }
            let is_ready = listeners::choose(&self.listeners, flow).is_some();
            flow.answer(cx, is_ready, ports)?;
            if !is_ready {
                flow.end_round(&mut self.answers);
            }
        }
        self.answers.drain(..).for_each(|(ticket, answer)| ports.answer(ticket, &answer));
        self.withdrawn.drain(..).for_each(|(listener, stream)| ports.withdraw(listener, stream));
        Ok(())
    }
}
