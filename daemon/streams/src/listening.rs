//! The records of a listener's channel for durable messages.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;

use amo_proto::durable::{Holder, Offer};
use amo_proto::{Reason, Verdict};
use amo_ring::durable::{FromListener, SettleKind, StreamOrigin, ToListener};
use amo_ring::{Corrupt, NoRoom, RingPair};

use crate::channel::Allowance;
use crate::worker::Engine;
use amo_engine::grant::ClientGrant;

#[derive(Default)]
pub(super) struct Listening {
    is_known: bool,
    is_stopped: bool,
    holder: Option<Holder>,
    epoch: u32,
    /// Its cursor, as last seen.
    taken: u64,
}

impl Listening {
    pub(super) fn has_taken(&self, rings: &RingPair) -> bool {
        rings.peer_taken() != self.taken
    }

    /// Takes all its records, of which there is at most a ring. Returns whether it had any news.
    pub(super) fn serve(
        &mut self,
        rings: &mut RingPair,
        grant: &ClientGrant,
        engine: &mut Engine,
    ) -> Result<bool, Corrupt> {
        let Engine { cx, inbox, .. } = engine;
        let key = grant.id;
        if !std::mem::replace(&mut self.is_known, true) {
            inbox.attach(key, grant.service.as_deref().unwrap_or_default());
        }
        let mut any = rings.take_notification() | self.has_taken(rings);
        let stops = !self.is_stopped && rings.is_peer_stopped();
        let mut allowance = Allowance::of(rings);
        while let Some(frame) = rings.peek()? {
            allowance.spend(&frame)?;
            match frame.record {
                FromListener::Hello { listener, epoch, redelivers } => {
                    let holder = *self.holder.get_or_insert(Holder {
                        user: grant.credentials.uid,
                        id: listener.max(1),
                        redelivers,
                    });
                    inbox.taken(key, rings.peer_taken());
                    inbox.hello(key, holder);
                    self.epoch = epoch;
                }
                FromListener::LastTaken { stream, sequence } => {
                    inbox.took(cx, key, stream, sequence)
                }
                FromListener::Unsettled { stream, sequence } => inbox.holds(key, stream, sequence),
                FromListener::Ready => inbox.ready(cx, key),
                FromListener::Settle { stream, sequence, how } => {
                    let outcome = match how {
                        SettleKind::Done => (Verdict::Done, rings.payload(&frame)),
                        SettleKind::Dropped => (Verdict::Unknown(Reason::Dropped), &[][..]),
                        SettleKind::ReplyTooLarge => {
                            (Verdict::Unknown(Reason::ReplyTooLarge), &[][..])
                        }
                    };
                    inbox.settle(cx, key, (stream, sequence), outcome);
                }
            }
            rings.consume(&frame);
            any = true;
        }
        if any || stops {
            self.taken = rings.peer_taken();
            inbox.taken(key, self.taken);
        }
        if stops {
            self.is_stopped = true;
            inbox.stop(key, self.taken);
        }
        Ok(any || stops)
    }

    #[inline]
    pub(super) fn offer(&self, rings: &mut RingPair, offer: Offer<'_>) -> Result<(), NoRoom> {
        let Offer { stream, introduction, sequence, call, again, payload } = offer;
        if let Some((source, user, name)) = introduction {
            rings.write(
                ToListener::Introduce { stream },
                &StreamOrigin { source, user, name: name.into() }.encode(),
            )?;
        }
        rings.write(
            ToListener::Message { stream, sequence, epoch: self.epoch, call, redelivery: again },
            payload,
        )
    }

    /// Forbids it to take more, and returns its cursor. It moves that before it looks for this
    /// order, so either the cursor counts a message or the application is not shown it.
    pub(super) fn revoke(rings: &mut RingPair) -> u64 {
        rings.stop();
        fence(SeqCst);
        rings.peer_taken()
    }

    /// Ends it as if it had died with this cursor.
    pub(super) fn expel(&self, key: u64, taken: u64, Engine { cx, inbox, .. }: &mut Engine) {
        inbox.detach(key, taken);
        self.holder.into_iter().for_each(|holder| inbox.gone(cx, holder));
    }
}
