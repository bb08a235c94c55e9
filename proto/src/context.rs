//! What every step of the protocol is given.

use crate::collections::TimerWheel;
use crate::ids::LinkIndex;
use crate::{Counters, Params, Time};

/// The time, and the parts of an endpoint that every layer uses. The endpoint makes one for each
/// call from its host, and passes it down.
pub(crate) struct Cx<'a> {
    pub(crate) now: Time,
    pub(crate) params: &'a Params,
    pub(crate) counters: &'a mut Counters,
    pub(crate) timers: &'a mut Timers,
}

/// The owner of a timer. A timer may fire early: its owner looks at the clock and sets it again.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Timer {
    Sender(usize),
    Connection(usize),
    Link(LinkIndex),
    Pool(LinkIndex),
    Cache,
    Acceptor,
}

impl Timer {
    fn key(self) -> usize {
        match self {
            Self::Cache => 0,
            Self::Acceptor => 1,
            Self::Sender(index) => index * 4 + 2,
            Self::Connection(index) => index * 4 + 3,
            Self::Link(link) => link.0 * 4 + 4,
            Self::Pool(link) => link.0 * 4 + 5,
        }
    }

    fn from_key(key: usize) -> Self {
        let Some(key) = key.checked_sub(2) else { return [Self::Cache, Self::Acceptor][key] };
        match key % 4 {
            0 => Self::Sender(key / 4),
            1 => Self::Connection(key / 4),
            2 => Self::Link(LinkIndex(key / 4)),
            _ => Self::Pool(LinkIndex(key / 4)),
        }
    }
}

/// An endpoint's timers, at most one for each owner.
#[derive(Clone)]
pub(crate) struct Timers(TimerWheel);

impl Timers {
    pub(crate) fn new(now: Time) -> Self {
        Self(TimerWheel::new(now))
    }

    pub(crate) fn wake_by(&mut self, timer: Timer, deadline: Time) {
        self.0.wake_by(timer.key(), deadline);
    }

    pub(crate) fn cancel(&mut self, timer: Timer) {
        self.0.cancel(timer.key());
    }

    pub(crate) fn shrink(&mut self) {
        self.0.shrink();
    }

    pub(crate) fn pop(&mut self, now: Time) -> Option<Timer> {
        self.0.pop(now).map(Timer::from_key)
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.0.next_deadline()
    }
}
