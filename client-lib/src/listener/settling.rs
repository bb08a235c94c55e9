//! Settling durable messages, whose settlements outlive the daemon that brought them.

use std::time::Instant;

use amo_ring::durable::SettleKind;

use super::inbox::Inbox;
use crate::Durable;
use crate::session::{Attachment, Guard, Session, State};

/// Settles a message. If the daemon has gone, it is worth a short wait to tell the next one now:
/// the application may not call again for a long time.
pub(super) fn settle(
    session: &Session<Inbox>,
    mut state: Guard<'_, Inbox>,
    place: &Durable,
    outcome: (SettleKind, usize),
    fill: impl FnOnce(&mut [u8]),
) {
    let State { role, tie, .. } = &mut *state;
    role.ledger.settle(tie, (place.stream, place.sequence), outcome, fill);
    tie.attachment.iter_mut().for_each(Attachment::flush);
    session.pump(&mut state);
    if !state.role.ledger.is_written() && !state.is_driven && !is_abandoned(&state) {
        let until = Some(state.role.ledger.patience());
        drop(session.wait(state, until, |state| state.role.ledger.is_written().then_some(())));
    }
}

/// Whether the listener has closed and its daemon has gone, so that nobody can be told any more.
fn is_abandoned(state: &State<Inbox>) -> bool {
    state.tie.is_ending() && state.tie.attachment.is_none()
}

/// Waits until the settlements are on disk, since only a listener that lives can repeat them.
pub(super) fn finish<'a>(
    session: &'a Session<Inbox>,
    mut state: Guard<'a, Inbox>,
) -> Guard<'a, Inbox> {
    let is_stable =
        |State { role, tie, .. }: &mut State<Inbox>| role.ledger.is_stable(tie).then_some(());
    if state.is_driven || is_stable(&mut state).is_some() {
        return state;
    }
    session.wait(state, Instant::now().checked_add(session.options.wait_for_restart), is_stable).0
}
