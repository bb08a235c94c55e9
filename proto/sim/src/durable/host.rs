//! The parts of a daemon's turn that the real `streams` thread does outside `amo_proto`.

use amo_proto::durable::{
    AttachmentId, CallId, Offer, Output, Settlement, StoreError, StreamId, Streams,
};
use amo_proto::{Full, Reason, Verdict};

use super::Shared;
use super::checker::Checker;
use super::disk::SimDisk;
use super::faults::FaultInjector;
use super::listener::{Channel, Channels, Delivery, Record};
use super::network::Network;

pub(super) type Daemon = Streams<SimDisk>;

/// Where a daemon's output goes during one turn. Each output is a step, and is lost if the daemon
/// does not live through it.
pub(super) struct Outputs<'a> {
    pub(super) injector: &'a Shared<FaultInjector>,
    pub(super) network: &'a mut Network,
    pub(super) channels: &'a mut Channels,
    /// How many messages a ring holds.
    pub(super) ring_capacity: usize,
    /// The streams whose calls found no room.
    pub(super) blocked: Vec<StreamId>,
}

impl Output for Outputs<'_> {
    fn call(&mut self, stream: StreamId, _: &str, request: &[u8]) -> Result<(), Full> {
        let mut injector = self.injector.borrow_mut();
        if injector.random().u8(..16) == 0 {
            self.blocked.push(stream);
            return Err(Full);
        }
        if injector.survives() {
            self.network.call(stream, request);
        }
        Ok(())
    }

    fn cancel_calls(&mut self, stream: StreamId) {
        self.network.cancel_calls(stream);
    }

    /// The simulated sender has one receiver.
    fn report_wrong_store(&mut self, _: &str) {}

    fn respond(&mut self, call: CallId, response: &[u8]) {
        if self.injector.borrow_mut().survives() {
            self.network.respond(call, response);
        }
    }

    fn offer(&mut self, key: AttachmentId, offer: Offer<'_>) -> Result<(), Full> {
        let Offer { stream, sequence, call, redelivery, payload, .. } = offer;
        let channel = self
            .channels
            .get_mut(&key)
            .filter(|it| it.to_listener.len() < self.ring_capacity)
            .ok_or(Full)?;
        if self.injector.borrow_mut().survives() {
            let (epoch, payload) = (channel.epoch, payload.into());
            channel.to_listener.push_back(Delivery {
                epoch,
                stream,
                sequence,
                call,
                redelivery,
                payload,
            });
        }
        Ok(())
    }

    fn forget_stream(&mut self, _: AttachmentId, _: StreamId) {}

    fn notify_writer(&mut self, _: StreamId) {}
}

/// Reads up to `limit` of a listener's records, and notices if it has hung up.
pub(super) fn serve(
    Daemon { cx, inbox, .. }: &mut Daemon,
    key: AttachmentId,
    channel: &mut Channel,
    limit: usize,
) {
    if std::mem::take(&mut channel.is_new) {
        inbox.attach(key, "s");
    }
    inbox.on_cursor(key, channel.taken);
    let limit = if channel.has_listener { limit } else { usize::MAX };
    for record in channel.to_daemon[channel.read..].iter().take(limit) {
        match *record {
            Record::Hello(epoch) => {
                inbox.on_hello(key, channel.identity);
                channel.epoch = epoch;
            }
            Record::LastTaken(stream, sequence) => inbox.on_last_taken(cx, key, stream, sequence),
            Record::Unsettled(stream, sequence) => inbox.on_unsettled(key, stream, sequence),
            Record::Ready => inbox.on_ready(cx, key),
            Record::Settle { stream, sequence, ref reply, .. } => {
                let dropped = (Verdict::Unknown(Reason::Dropped), &[][..]);
                let (verdict, reply) =
                    reply.as_deref().map_or(dropped, |reply| (Verdict::Done, reply));
                inbox.settle(cx, key, Settlement { stream, sequence, verdict, reply });
            }
        }
        channel.read += 1;
    }
    if !channel.has_listener {
        inbox.detach(key, channel.taken);
        channel.has_daemon = false;
    }
}

/// Tells a listener that the records which the daemon has read are stable.
pub(super) fn release(channel: &mut Channel, checker: &mut Checker) {
    for record in &channel.to_daemon[channel.released..channel.read] {
        if let Record::Settle { tag, .. } = record {
            checker.on_released(*tag);
        }
    }
    channel.released = channel.read;
}

/// Gives `None` for an I/O error, which is expected. Any other error fails the run, since nothing
/// in a simulation damages a store.
pub(super) fn allow_io_error<T>(result: Result<T, StoreError>) -> Result<Option<T>, String> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(StoreError::Io(_)) => Ok(None),
        Err(error) => Err(format!("of a sound store: {error}")),
    }
}
