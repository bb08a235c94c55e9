//! The datagrams that a link sends for itself: Hellos, path challenges, port and MTU probes.

use super::Link;
use super::frames::PING;
use crate::context::Cx;
use crate::trace::trace;
use crate::wire::{Direction, Frame};
use crate::{Keyring, Transmit};

impl Link {
    /// Writes a control datagram, if one is due.
    #[inline]
    pub(in crate::link) fn poll_control_datagram(
        &mut self,
        cx: &mut Cx<'_>,
        keys: Option<&Keyring>,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        let transmit = match (self.header.direction, keys) {
            (Direction::ToResponder, _) => self.poll_initiator_datagram(cx, keys, buffer),
            (Direction::ToInitiator, Some(_)) => self.poll_path_challenge(cx, buffer),
            (Direction::ToInitiator, None) => None,
        };
        transmit.or_else(|| (self.mtu.deadline() <= cx.now).then(|| self.probe_mtu(cx, buffer))?)
    }

    /// A Hello, or a port probe. The order gives the usual port the advantage if both work: an
    /// initiator takes the first Welcome, and a responder answers the port of the last plain
    /// datagram.
    #[inline]
    fn poll_initiator_datagram(
        &mut self,
        cx: &mut Cx<'_>,
        keys: Option<&Keyring>,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        if core::mem::take(&mut self.is_hello_copy_due) {
            return self.copy_hello(cx, buffer);
        }
        let heard = self.last_heard();
        let is_trying =
            cx.params.probes_ports && (!self.scheduler.is_empty() || self.pending_frames.ping);
        let is_new_try = is_trying && self.silence.on_try(cx, heard);
        if let Some(hello) = keys.and_then(|keys| self.poll_hello(cx, keys, buffer)) {
            self.is_hello_copy_due = self.silence.is_silent(cx, heard);
            return Some(hello);
        }
        (is_new_try && !self.is_local() && self.silence.is_ping_due(cx, heard))
            .then(|| self.ping_from_new_port(cx, buffer))?
    }

    #[cold]
    fn copy_hello(&mut self, cx: &mut Cx<'_>, buffer: &mut [u8]) -> Option<Transmit> {
        let len = self.security.as_ref()?.handshake().last_hello()?.copy_to(buffer);
        cx.counters.datagrams_sent += 1;
        Some(self.port_probe(cx, len))
    }

    #[cold]
    fn ping_from_new_port(&mut self, cx: &mut Cx<'_>, buffer: &mut [u8]) -> Option<Transmit> {
        let len = self.write_lone_frame(cx, PING, buffer)?;
        Some(self.port_probe(cx, len))
    }

    fn port_probe(&mut self, cx: &mut Cx<'_>, len: usize) -> Transmit {
        trace!("port probe sent", peer = self.remote());
        cx.counters.port_probes_sent += 1;
        self.silence.on_probe_sent(cx.now);
        Transmit { from_new_port: true, ..Transmit::single(self.path, len) }
    }

    #[inline]
    fn poll_hello(
        &mut self,
        cx: &mut Cx<'_>,
        keys: &Keyring,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        let security = self.security.as_deref_mut()?;
        let mut has_traffic = !self.scheduler.is_empty();
        if has_traffic {
            security.handshake_mut().on_send(cx);
        }
        if !security.can_seal() {
            // Nobody waits for the answers, so they are not worth a handshake. A ping is.
            self.answers.clear();
            has_traffic |= core::mem::take(&mut self.pending_frames.ping);
        }
        if !security.is_hello_due(cx, keys, has_traffic) {
            return None;
        }
        let (handshake, rtt) = (security.handshake_mut(), self.congestion.rtt());
        let len = handshake.hello(cx, keys, self.header, rtt).copy_to(buffer);
        if let Some(go_away) = self.congestion.go_away() {
            handshake.retry_by(cx.now + go_away.retry_cap(cx.params, cx.now).max(rtt.pto()));
        }
        trace!("hello sent", peer = self.remote());
        cx.counters.datagrams_sent += 1;
        Some(Transmit::single(self.path, len))
    }

    #[inline]
    fn poll_path_challenge(&mut self, cx: &mut Cx<'_>, buffer: &mut [u8]) -> Option<Transmit> {
        let (path, token) = self.security.as_mut()?.take_path_challenge()?;
        let len = self.write_lone_frame(cx, Frame::Challenge(token), buffer)?;
        Some(Transmit::single(path, len))
    }

    /// Writes a datagram that holds only `frame`, and returns its length.
    fn write_lone_frame(
        &mut self,
        cx: &mut Cx<'_>,
        frame: Frame<'_>,
        buffer: &mut [u8],
    ) -> Option<usize> {
        let mut out = self.begin_datagram(buffer)?;
        frame.write(&mut out);
        let len = out.len();
        Some(self.finish_datagram(cx, buffer, len))
    }

    #[cold]
    fn probe_mtu(&mut self, cx: &mut Cx<'_>, buffer: &mut [u8]) -> Option<Transmit> {
        let old_size = self.mtu.datagram_size();
        let probe_size = self.mtu.on_timeout(cx, self.congestion.rtt());
        let size = self.mtu.datagram_size();
        if size < old_size {
            trace!("datagram size lowered", peer = self.remote(), size = size);
            // Fragments that were cut for the old size would never fit. Their segment is resent.
            self.fragmenter = None;
        }
        self.congestion.set_datagram_size(size);
        let mut out = self.begin_datagram(&mut buffer[..probe_size?])?;
        Frame::SizeProbe.write(&mut out);
        out.reserve(out.room()).fill(0);
        let len = out.len();
        let len = self.finish_datagram(cx, buffer, len);
        trace!("size probe sent", peer = self.remote(), size = len);
        Some(Transmit::single(self.path, len))
    }
}
