//! The steps of a schedule, and the mixes that seeds draw them from.

use Step::*;

/// One thing that one thread is told to do. A thread that blocks does its later steps when it can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// This caller thread makes a call, and waits for its outcome.
    Call(usize),
    /// This caller thread starts a few sends, and leaves their outcomes for the end.
    Pipeline(usize),
    /// This caller thread sends to the shared stream, and waits until the message is stored.
    StreamSend(usize),
    /// The same in two parts, with `start_send` and `wait_stored`.
    StreamStart(usize),
    /// This caller thread calls through the shared stream, and then forgets the outcome.
    StreamCall(usize),
    /// A new task makes a call.
    SpawnCall,
    /// A new task calls through the tasks' stream, and then forgets the outcome.
    SpawnStreamCall,
    /// A task blocks the runtime's one thread, and lets it go again.
    BlockRuntime,
    FreeRuntime,
    /// The listener's thread takes a message, and leaves it unsettled.
    Take,
    /// Another thread replies to the oldest message that has been taken.
    Settle,
    /// The listener's thread starts a batch, whose handler waits for a permit with each message.
    Batch,
    Permit,
}

pub(crate) struct Workload {
    /// The steps that every schedule starts with.
    opening: &'static [Step],
    /// What the rest are drawn from, and how many there are.
    mix: &'static [Step],
    drawn: usize,
}

impl Workload {
    pub(crate) fn steps(&self, rng: &mut fastrand::Rng) -> Vec<Step> {
        let drawn = (0..self.drawn).map(|_| self.mix[rng.usize(..self.mix.len())]);
        self.opening.iter().copied().chain(drawn).collect()
    }
}

pub(crate) const THREADS: Workload = Workload {
    opening: &[],
    mix: &[Call(0), Call(1), Call(2), Pipeline(0), Pipeline(1), Take, Take, Take, Settle, Settle],
    drawn: 14,
};

pub(crate) const TASKS: Workload = Workload {
    opening: &[SpawnCall, SpawnCall, Take],
    mix: &[SpawnCall, BlockRuntime, BlockRuntime, FreeRuntime, Take, Settle, Settle],
    drawn: 6,
};

pub(crate) const STREAMS: Workload = Workload {
    opening: &[StreamSend(0), StreamSend(0)],
    mix: &[
        StreamSend(0),
        StreamSend(1),
        StreamStart(1),
        StreamStart(2),
        StreamCall(0),
        StreamCall(2),
        SpawnStreamCall,
        Take,
        Take,
        Settle,
        Settle,
    ],
    drawn: 14,
};

pub(crate) const BATCHES: Workload = Workload {
    opening: &[StreamSend(0), Take, Pipeline(1), Batch],
    mix: &[Pipeline(1), Call(2), StreamSend(0), Take, Batch, Permit, Settle, Settle],
    drawn: 6,
};
