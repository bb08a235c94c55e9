//! A count of everything that happens, and of every way to drop something.

/// Declares a struct of totals, which can be listed with their names.
#[macro_export]
macro_rules! counters {
    ($(#[$about:meta])* $vis:vis struct $type:ident { $($(#[doc = $doc:literal])* $name:ident,)* }) => {
        $(#[$about])*
        #[derive(Clone, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        $vis struct $type { $($(#[doc = $doc])* $vis $name: u64,)* }

        impl $type {
            /// Every counter with its name.
            #[allow(dead_code, reason = "a private struct may need only one of the two")]
            $vis fn named(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                self.described().map(|(name, _, total)| (name, total))
            }

            /// Every counter with its name and its description.
            $vis fn described(&self) -> impl Iterator<Item = (&'static str, &'static str, u64)> + use<> {
                [$((stringify!($name), concat!($($doc),*), self.$name),)*].into_iter()
            }
        }
    };
}

counters! {
    /// An endpoint's totals since it started.
    pub struct Counters {
        /// Messages accepted from senders.
        messages_accepted,
        /// Messages handed over to listeners.
        messages_delivered,
        /// Messages that ended `Done`.
        outcomes_done,
        /// Messages that ended `NotDelivered`.
        outcomes_not_delivered,
        /// Messages that ended `Unknown`.
        outcomes_unknown,
        /// Datagrams built.
        datagrams_sent,
        /// Datagrams seen.
        datagrams_received,
        /// Segments sent for the first time.
        segments_sent,
        /// Segments sent again.
        segments_resent,
        /// Probes sent.
        probes_sent,
        /// Connections opened by their first flight.
        cache_hits,
        /// Requests answered with the 3-way handshake.
        cache_misses,
        /// Entries dropped before their time because the cache was full.
        cache_evictions,
        /// Requests refused.
        refusals_sent,
        /// Resets sent for connections that this node does not know.
        resets_sent,
        /// Connections given up after the whole wait.
        timeouts,
        /// Link handshakes that this end has asked for.
        handshakes_begun,
        /// Key exchanges done for a Hello.
        handshakes_answered,
        /// Sessions taken into use, at either end.
        handshakes_completed,
        /// Notices sent for datagrams that could not be read.
        notices_sent,
        /// Notices received that the peer differs in its key or its wire version.
        mismatch_notices,
        /// Times that an initiator proved a new address.
        peers_moved,
        /// Idle links dropped before their time because the table was full.
        link_evictions,
        /// Datagrams that came with a congestion mark.
        congestion_marks,
        /// Datagrams sent to try a size.
        size_probes_sent,
        /// Times that a path stopped carrying its size.
        size_fallbacks,
        /// Datagrams sent from a new source port, because the peer had stopped answering.
        port_probes_sent,
        /// Segments sent again in parts, because they no longer fitted a datagram.
        segments_split,
        /// Datagrams that failed authentication.
        dropped_forged,
        /// Sealed datagrams and handshakes that had come before, or came too late to tell.
        dropped_replayed,
        /// Datagrams of a session that this node does not have.
        dropped_unknown_session,
        /// Hellos signed with no key that this node accepts.
        dropped_key_mismatch,
        /// Plain datagrams, when this node has a key.
        dropped_key_required,
        /// Hellos and sealed datagrams, when this node has no key.
        dropped_no_key,
        /// Welcomes and notices not sent, because of `handshake_rate`.
        dropped_rate_limit,
        /// Datagrams that did not parse.
        dropped_malformed,
        /// Datagrams of another wire version.
        dropped_version,
        /// Datagrams for a link that this node does not have.
        dropped_unknown_link,
        /// Datagrams that needed a link when the table was full.
        dropped_link_limit,
        /// Chunks of an incarnation that is over, or not yet open.
        dropped_stale,
        /// Segments that had arrived before, or lay outside the window.
        dropped_duplicate,
        /// Segments beyond the credit given.
        dropped_no_credit,
        /// Answers dropped because too many were waiting.
        dropped_answers,
        /// Requests stamped above `high`.
        dropped_clock_skew,
        /// Connections dropped because their stream did not parse.
        corrupt_streams,
    }
}
