//! Takes the protocol's output to the transport and to the clients' channels.

use amo_proto::durable::{AttachmentId, CallId, Offer, Output, StreamId};
use amo_proto::{Full, Time};

use crate::channels::Channels;
use crate::transport::StreamTransport;

/// What the worker lends to the protocol for one turn's output.
pub(crate) struct TurnOutput<'a> {
    pub(crate) now: Time,
    pub(crate) channels: &'a mut Channels,
    /// `None` once the node is shutting down.
    pub(crate) transport: Option<&'a mut StreamTransport>,
    pub(crate) redeliveries: &'a mut u64,
}

impl Output for TurnOutput<'_> {
    fn call(&mut self, stream: StreamId, address: &str, request: &[u8]) -> Result<(), Full> {
        self.transport.as_mut().ok_or(Full)?.call(stream, address, request)
    }

    fn cancel_calls(&mut self, stream: StreamId) {
        self.transport.iter_mut().for_each(|transport| transport.cancel_calls(stream));
    }

    fn report_wrong_store(&mut self, address: &str) {
        self.transport.iter().for_each(|transport| transport.report_wrong_store(address));
    }

    fn respond(&mut self, call: CallId, response: &[u8]) {
        self.transport.iter_mut().for_each(|transport| transport.respond(call, response));
    }

    #[inline]
    fn offer(&mut self, attachment: AttachmentId, offer: Offer<'_>) -> Result<(), Full> {
        self.channels.activate(attachment, self.now).ok_or(Full)?.offer(offer)?;
        *self.redeliveries += u64::from(offer.redelivery);
        Ok(())
    }

    fn forget_stream(&mut self, attachment: AttachmentId, stream: StreamId) {
        if let Some(channel) = self.channels.activate(attachment, self.now) {
            channel.forget_stream(stream);
        }
    }

    fn notify_writer(&mut self, stream: StreamId) {
        self.channels.activate_writer(stream, self.now);
    }
}
