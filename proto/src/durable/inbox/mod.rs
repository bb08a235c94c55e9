//! The receiving end of streams: the senders' requests, and the scheduling of each stream's work.

mod attachment;
mod listeners;
mod log;
mod stream;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::net::SocketAddr;

use super::flaw::flawed;
use super::key::{INCOMING, SETTLEMENTS};
use super::store::{Disk, Store};
use super::wire::{Origin, ReceiverStatus, Request, Response};
use super::{AttachmentId, CallId, Context, Output, StoreError, StreamId};
use crate::{Span, Verdict};
use listeners::Attachments;
pub use log::ListenerIdentity;
use log::{IncomingLog, IncomingState};
use stream::IncomingStream;

/// The address of the daemon that a stream comes from, or `None` for this daemon.
pub type Source = Option<SocketAddr>;

/// What a listener is told of a stream before its first message.
#[derive(Clone, Copy, Debug)]
pub struct Introduction<'a> {
    /// Where the stream comes from.
    pub source: Source,
    /// The stream's owner at the sender.
    pub user: u32,
    /// The stream's name at the sender.
    pub name: &'a str,
}

/// A listener's outcome for one message.
#[derive(Clone, Copy, Debug)]
pub struct Settlement<'a> {
    /// The message's stream.
    pub stream: StreamId,
    /// The message's number.
    pub sequence: u64,
    /// The outcome.
    pub verdict: Verdict,
    /// The reply, which may be empty.
    pub reply: &'a [u8],
}

/// A message for a listener.
#[derive(Clone, Copy, Debug)]
pub struct Offer<'a> {
    /// The message's stream.
    pub stream: StreamId,
    /// Set if the listener may not know the stream.
    pub introduction: Option<Introduction<'a>>,
    /// The message's number.
    pub sequence: u64,
    /// Whether the sender wants a reply.
    pub call: bool,
    /// Whether a listener may have been shown it before.
    pub redelivery: bool,
    /// The message's bytes.
    pub payload: &'a [u8],
}

/// An incoming stream, as the status shows it.
#[derive(Clone, Copy, Debug)]
pub struct IncomingReport<'a> {
    /// The stream's id.
    pub id: StreamId,
    /// Where the stream last came from.
    pub source: Source,
    /// The stream's owner at the sender.
    pub user: u32,
    /// The stream's name at the sender.
    pub name: &'a str,
    /// The service that the stream leads to.
    pub service: &'a str,
    /// Every message up to this one has its outcome.
    pub settled: u64,
    /// No listener has been shown a later message than this.
    pub handed: u64,
    /// Whether the stream waits for a listener that has some of its messages, and is not attached.
    pub is_held: bool,
    /// The size of the stream's outcomes that its sender has not confirmed.
    pub unconfirmed_bytes: u64,
}

/// A response that waits only for the next commit.
struct PendingResponse {
    call: CallId,
    bytes: Vec<u8>,
}

impl PendingResponse {
    fn round_over(call: CallId) -> Self {
        Self { call, bytes: Response::RoundOver.encode() }
    }
}

/// A stream that no longer exists, and that a listener still remembers.
struct StaleStream {
    attachment: AttachmentId,
    stream: StreamId,
}

/// Why an `Open` is refused.
struct OpenError {
    /// Whether only an operator can help.
    is_broken: bool,
    why: String,
}

/// Owns the streams that end at this node, and the listeners' attachments. The host gives it the
/// senders' calls and the listeners' reports, and [`Streams`](super::Streams) has it hand over
/// messages, save its changes and respond.
#[derive(Default)]
pub struct Inbox {
    streams: BTreeMap<StreamId, IncomingStream>,
    attachments: Attachments,
    /// The streams with changes to commit.
    dirty: BTreeSet<StreamId>,
    /// The streams that may have messages to hand over, or output.
    active: BTreeSet<StreamId>,
    responses: Vec<PendingResponse>,
    stale: Vec<StaleStream>,
    lookahead: Span,
}

impl Inbox {
    /// How much of a listener's work is handed over at a time. A power cut may leave that many
    /// messages in doubt.
    pub fn lookahead(&self) -> Span {
        self.lookahead
    }

    /// Changes [`Inbox::lookahead`], from the next hand-over on.
    pub fn set_lookahead(&mut self, lookahead: Span) {
        self.lookahead = lookahead;
    }

    pub(super) fn load<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        id: StreamId,
        state: &[u8],
    ) -> Result<(), StoreError> {
        self.streams.insert(id, IncomingStream::new(IncomingLog::load(&mut cx.store, id, state)?));
        Ok(())
    }

    /// Takes a call from a sender. Its response goes to [`Output::respond`].
    pub fn on_request<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        call: CallId,
        source: Source,
        request: &[u8],
    ) -> Result<(), StoreError> {
        let refuse = |is_broken, why: String| Response::Refused { is_broken, why: &why }.encode();
        let response = match Request::decode(request) {
            Err(why) => refuse(false, why),
            Ok((id, Request::Open { round, token, settled, max_message, origin })) => {
                match self.admit(cx, id, token, settled, origin) {
                    Ok(()) => self.open(cx, id, source, round, settled, max_message),
                    Err(OpenError { is_broken, why }) => refuse(is_broken, why),
                }
            }
            Ok((id, Request::Carry { round, confirmed, term, messages })) => {
                let Some(stream) =
                    self.streams.get_mut(&id).filter(|stream| stream.is_in_round(round))
                else {
                    self.responses.push(PendingResponse::round_over(call));
                    return Ok(());
                };
                stream.push_call(call);
                if stream.log_mut().confirm(&mut cx.store, confirmed)? {
                    self.dirty.insert(id);
                }
                if !stream.receive(term, messages, cx.limits.window) {
                    stream.end_round(&mut self.responses);
                }
                self.active.insert(id);
                return Ok(());
            }
            Ok((id, Request::Pause)) => {
                self.streams
                    .get_mut(&id)
                    .into_iter()
                    .for_each(|it| it.end_round(&mut self.responses));
                Response::RoundOver.encode()
            }
            Ok((id, Request::Close)) => {
                self.remove(cx, id);
                Response::RoundOver.encode()
            }
        };
        self.responses.push(PendingResponse { call, bytes: response });
        Ok(())
    }

    /// Finds or creates a record of the stream that the sender can go on from.
    fn admit<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        id: StreamId,
        token: u64,
        settled: u64,
        origin: Origin,
    ) -> Result<(), OpenError> {
        let name = &origin.name;
        let lost = |what: &str| {
            let why = "it was dropped there, or that store has been wiped or rolled back";
            Err(OpenError {
                is_broken: true,
                why: format!("it has {what} of stream {name:?}: {why}"),
            })
        };
        let checks_token = token != 0 && !flawed!(cx.limits, IgnoreToken);
        match self.streams.get(&id).map(IncomingStream::log) {
            Some(known) if checks_token && known.state().token != token => {
                return lost("another record");
            }
            Some(known) if known.settled() < settled => return lost("an older record"),
            Some(_) => return Ok(()),
            None if checks_token || settled > 0 => return lost("no record"),
            None => {}
        }
        // A *twin* has the same machine, user, name and service. The name is free again only if the
        // twin's own store has dropped a stream since the twin was opened.
        let is_twin = |it: &Origin| {
            (it.store != origin.store || it.drops >= origin.drops)
                && *it == Origin { store: it.store, drops: it.drops, ..origin.clone() }
        };
        let twin = self.streams.iter().find(|(_, stream)| is_twin(&stream.state().origin));
        if let Some((twin, stream)) = twin.filter(|_| !flawed!(cx.limits, IgnoreTwin)) {
            let had = stream.state().max_handed.sequence;
            return Err(OpenError {
                is_broken: true,
                why: format!(
                    "it has had {had} messages of a stream {name:?} from that host, whose store has been \
                 wiped or rolled back since; if none of the new ones repeats them, run `amo streams --drop \
                 {twin:016x}` at the receiver"
                ),
            });
        }
        if self.streams.len() >= cx.limits.max_streams {
            let limit = cx.limits.max_streams;
            return Err(OpenError {
                is_broken: false,
                why: format!("it has its limit of {limit} streams; drop one, or raise max_streams"),
            });
        }
        let state = IncomingState { origin, token: cx.random_id(), ..IncomingState::default() };
        self.streams.insert(id, IncomingStream::new(IncomingLog::new(id, state)));
        self.dirty.insert(id);
        cx.store.require_commit();
        Ok(())
    }

    /// Starts a round of a stream that has been admitted, and returns the response.
    fn open<D: Disk>(
        &mut self,
        cx: &Context<D>,
        id: StreamId,
        source: Source,
        round: u64,
        settled: u64,
        peer_max_message: u64,
    ) -> Vec<u8> {
        let stream = self.streams.get_mut(&id).expect("it has been admitted");
        stream.end_round(&mut self.responses);
        stream.start_round(round, settled, peer_max_message);
        if stream.set_source(source) {
            self.dirty.insert(id);
        }
        let IncomingState { token, max_handed, confirmed, .. } = *stream.state();
        let status = ReceiverStatus {
            token,
            max_handed,
            confirmed,
            max_message: cx.limits.max_message as u64,
        };
        let is_ready = stream.has_unreported_outcomes()
            || listeners::choose(&self.attachments, stream).is_some();
        Response::Opened { status, is_ready }.encode()
    }

    /// Removes a stream's record. Returns whether there was one.
    pub fn remove<D: Disk>(&mut self, cx: &mut Context<D>, id: StreamId) -> bool {
        let Some(mut stream) = self.streams.remove(&id) else { return false };
        stream.end_round(&mut self.responses);
        if let Some(key) = stream.attachment() {
            self.attachments.get_mut(&key).into_iter().for_each(|it| it.remove_stream(id));
            self.stale.push(StaleStream { attachment: key, stream: id });
        }
        cx.store.remove_unconfirmed(stream.state().unconfirmed_bytes);
        cx.store.purge(&[INCOMING, SETTLEMENTS], id);
        true
    }

    /// Ends every round. The host has responded to all calls itself, and may reuse their ids.
    pub fn abandon_calls(&mut self) {
        self.streams.values_mut().for_each(|stream| stream.end_round(&mut self.responses));
        self.responses.clear();
    }

    /// Describes every incoming stream.
    pub fn report(&self) -> impl Iterator<Item = IncomingReport<'_>> {
        self.streams.iter().map(|(&id, stream)| {
            let IncomingState { ref origin, source, handed, unconfirmed_bytes, .. } =
                *stream.state();
            IncomingReport {
                id,
                source,
                user: origin.user,
                name: &origin.name,
                service: &origin.service,
                settled: stream.log().settled(),
                handed,
                is_held: stream.absent_holder().is_some(),
                unconfirmed_bytes,
            }
        })
    }

    pub(super) fn buffered_bytes(&self) -> u64 {
        self.streams.values().map(|stream| stream.buffered_bytes() as u64).sum()
    }

    /// Decides what is handed over in this turn, so that the commit records it.
    pub(super) fn hand_over<D: Disk>(&mut self, cx: &mut Context<D>) {
        for id in &self.active {
            let Some(stream) = self.streams.get_mut(id) else { continue };
            let is_assigned = listeners::assign(&mut self.attachments, cx, stream);
            let is_ready = stream.attachment().is_some_and(|key| self.attachments[&key].is_ready());
            if is_assigned | (is_ready && stream.hand_over(cx, self.lookahead)) {
                self.dirty.insert(*id);
                if !flawed!(cx.limits, HandOverBeforeSync) {
                    cx.store.require_commit();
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
            self.streams.get_mut(&id).into_iter().for_each(|stream| stream.log_mut().save(store));
        }
    }

    pub(super) fn emit<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        output: &mut impl Output,
    ) -> Result<(), StoreError> {
        for id in core::mem::take(&mut self.active) {
            let Some(stream) = self.streams.get_mut(&id) else { continue };
            if let Some(key) = stream.attachment()
                && let Some(attachment) = self.attachments.get_mut(&key).filter(|it| it.is_ready())
            {
                stream.offer(cx.now, key, attachment, output);
            }
            let is_ready = listeners::choose(&self.attachments, stream).is_some();
            stream.respond(cx, is_ready, output)?;
            if !is_ready {
                stream.end_round(&mut self.responses);
            }
        }
        self.responses.drain(..).for_each(|it| output.respond(it.call, &it.bytes));
        self.stale.drain(..).for_each(|it| output.forget_stream(it.attachment, it.stream));
        Ok(())
    }
}
