//! What a shard counts, besides what its endpoint counts.

amo_proto::counters! {
    /// A shard's totals.
    pub struct Counters {
        /// Calls into the kernel to send, receive, yield or sleep.
        system_calls,
        /// Times that the shard went to sleep.
        sleeps,
        /// Sends that a firewall refused.
        send_errors_denied,
        /// Sends for which the kernel had no buffer.
        send_errors_no_buffer,
        /// Sends with no route, or no interface.
        send_errors_no_route,
        /// Sends larger than the interface takes, such as the probes for a larger datagram size.
        send_errors_too_large,
        /// Sends that failed in any other way.
        send_errors_other,
        /// Batches sent again as single datagrams.
        segmentation_failures,
        /// Frames sent by AF_XDP.
        frames_sent,
        /// Frames received by AF_XDP.
        frames_received,
        /// Batches that the xdp backend left to a socket.
        batches_by_socket,
        /// Frames dropped because their headers or lengths disagree.
        dropped_frame_malformed,
        /// Frames dropped for a wrong IPv4 or UDP checksum.
        dropped_frame_checksum,
        /// Frames dropped for an address that cannot have crossed a wire.
        dropped_frame_address,
        /// Frames that the kernel dropped because an AF_XDP socket had no free buffer.
        dropped_frame_overflow,
        /// Batches passed on to the shard that they were for.
        batches_forwarded,
        /// Batches dropped because that shard had too many waiting.
        dropped_forwarding,
        /// Datagrams, or batches of them, that the kernel dropped at a full socket.
        dropped_socket_buffer,
        /// Clients cut off for breaking the rules of the rings.
        clients_revoked,
    }
}

impl Counters {
    pub(crate) fn count_send_error(&mut self, errno: i32) {
        *match errno {
            libc::EPERM | libc::EACCES => &mut self.send_errors_denied,
            libc::EAGAIN | libc::ENOBUFS | libc::ENOMEM => &mut self.send_errors_no_buffer,
            libc::ENETUNREACH | libc::EHOSTUNREACH | libc::ENETDOWN | libc::EADDRNOTAVAIL => {
                &mut self.send_errors_no_route
            }
            libc::EMSGSIZE => &mut self.send_errors_too_large,
            _ => &mut self.send_errors_other,
        } += 1;
    }
}
