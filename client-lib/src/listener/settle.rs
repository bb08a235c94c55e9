//! Writing settlements, and waiting for as long as each kind needs.

use std::time::Instant;

use amo_ring::durable::SettleKind;

use super::delivery::Settlement;
use super::inbox::Inbox;
use crate::Durable;
use crate::session::{Guard, Session, State};

/// Settles a plain message. With no room it waits, or leaves the writing to the session's driver.
#[inline]
pub(super) fn settle<'a>(
    session: &'a Session<Inbox>,
    mut state: Guard<'a, Inbox>,
    settlement: Settlement,
    fill: impl FnOnce(&mut [u8]),
) -> Guard<'a, Inbox> {
    if !settlement.is_writable(&mut state.connection) {
        if state.is_driven() {
            state.role.defer(settlement, fill);
            return state;
        }
        let is_writable =
            |state: &mut State<_>| settlement.is_writable(&mut state.connection).then_some(());
        state = session.wait(state, None, is_writable).0;
    }
    settlement.write(&mut state.connection, fill);
    state
}

/// Settles a durable message, whose settlement outlives the daemon that delivered it. If that
/// daemon has gone, it waits briefly to tell the next one, since the application may not call again
/// for a long time.
pub(super) fn settle_durable(
    session: &Session<Inbox>,
    mut state: Guard<'_, Inbox>,
    position: &Durable,
    how: SettleKind,
    reply_len: usize,
    fill: impl FnOnce(&mut [u8]),
) {
    let State { role, connection, .. } = &mut *state;
    role.durable().settle(connection, position, how, reply_len, fill);
    connection.flush();
    session.pump(&mut state);
    // A closed listener does not reconnect, so once its daemon has gone there is nobody to tell.
    let is_cut_off = state.connection.is_closing() && !state.connection.is_attached();
    if !state.role.durable().is_written() && !state.is_driven() && !is_cut_off {
        let until = Some(state.role.durable().write_deadline());
        drop(session.wait(state, until, |state| state.role.durable().is_written().then_some(())));
    }
}

/// Waits until the durable settlements are on disk. A listener does this before it closes, since
/// only a live listener can repeat them to the next daemon.
pub(super) fn wait_until_on_disk<'a>(
    session: &'a Session<Inbox>,
    mut state: Guard<'a, Inbox>,
) -> Guard<'a, Inbox> {
    let is_on_disk = |State { role, connection, .. }: &mut State<Inbox>| {
        role.durable().is_on_disk(connection).then_some(())
    };
    if state.is_driven() || is_on_disk(&mut state).is_some() {
        return state;
    }
    session
        .wait(state, Instant::now().checked_add(session.options().wait_for_restart), is_on_disk)
        .0
}
