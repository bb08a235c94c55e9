//! Fault injection: what happens to a host, and at which step of its work.

use fastrand::Rng;

/// A fault that is injected into a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// All the host's processes end, and each unsynced write is kept, lost or garbled.
    PowerCut,
    /// The host's daemon ends.
    Kill,
    /// A write reports failure, and may have been made in part or in whole.
    DiskError,
}

impl Fault {
    pub(super) const ALL: [Self; 3] = [Self::PowerCut, Self::Kill, Self::DiskError];
}

/// A fault at one exact step of a run.
#[derive(Clone, Copy, Debug)]
pub struct ScheduledFault {
    /// The step, counted from zero over all hosts.
    pub step: u64,
    /// What happens at that step.
    pub fault: Fault,
}

/// Counts the steps of a run, and decides which of them fail. The world shares it with the disks
/// and the daemons' outputs, which ask it before each thing that they do.
pub(super) struct FaultInjector {
    random: Rng,
    steps: u64,
    scheduled: Option<ScheduledFault>,
    /// The chance of each of [`Fault::ALL`] at any step.
    rates: [f64; 3],
    /// The fault that has ended the daemon whose turn it is.
    crash: Option<Fault>,
}

impl FaultInjector {
    pub(super) fn new(random: Rng, scheduled: Option<ScheduledFault>, rates: [f64; 3]) -> Self {
        Self { random, steps: 0, scheduled, rates, crash: None }
    }

    /// For choosing the details of a fault.
    pub(super) fn random(&mut self) -> &mut Rng {
        &mut self.random
    }

    pub(super) fn steps(&self) -> u64 {
        self.steps
    }

    /// Takes a step. Returns the fault that keeps it from being completed, if there is one.
    pub(super) fn step(&mut self) -> Option<Fault> {
        let mut fault = self.scheduled.filter(|it| it.step == self.steps).map(|it| it.fault);
        for (kind, rate) in Fault::ALL.into_iter().zip(self.rates) {
            fault = fault.or((self.random.f64() < rate).then_some(kind));
        }
        self.steps += 1;
        self.crash = self.crash.or(fault.filter(|&fault| fault != Fault::DiskError));
        self.crash.or(fault)
    }

    /// Takes a step that is not a write. Returns whether the daemon lives through it.
    pub(super) fn survives(&mut self) -> bool {
        self.step();
        !self.has_crashed()
    }

    /// Whether the daemon has died earlier in this turn, so that nothing it does has any effect.
    pub(super) fn has_crashed(&self) -> bool {
        self.crash.is_some()
    }

    /// Ends a turn. Returns the fault that ended its daemon, if any did.
    pub(super) fn take_crash(&mut self) -> Option<Fault> {
        self.crash.take()
    }

    /// Injects no more faults.
    pub(super) fn disable(&mut self) {
        (self.scheduled, self.rates) = (None, [0.0; 3]);
    }
}
