//! Deciding when a shard's tables have emptied enough to give their memory back to the kernel.

use amo_proto::{Span, Time};

/// A table that has never had this many entries is not worth shrinking.
const MIN_PEAK: usize = 256;
/// How long a table must stay small, so that a load which comes straight back finds it as it was.
const SHRINK_DELAY: Span = Span::secs(1);

/// Watches the sizes of `N` tables, which its shard gives it in each turn.
pub(super) struct ShrinkTimer<const N: usize> {
    peaks: [usize; N],
    deadline: Option<Time>,
    /// Whether to shrink again, whatever the tables do.
    is_repeating: bool,
}

impl<const N: usize> ShrinkTimer<N> {
    pub(super) fn new() -> Self {
        Self { peaks: [0; N], deadline: None, is_repeating: false }
    }

    /// When the shard should take a turn in order to shrink.
    pub(super) fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    /// Whether to shrink now: for a while, some table has been below a quarter of its peak.
    #[inline]
    pub(super) fn is_due(&mut self, now: Time, sizes: [usize; N]) -> bool {
        let mut has_emptied = self.is_repeating;
        for (peak, size) in self.peaks.iter_mut().zip(sizes) {
            *peak = size.max(*peak);
            has_emptied |= *peak >= MIN_PEAK && size < *peak / 4;
        }
        self.deadline = has_emptied.then(|| self.deadline.unwrap_or(now + SHRINK_DELAY));
        let is_due = self.deadline.take_if(|deadline| *deadline <= now).is_some();
        if is_due {
            (self.peaks, self.is_repeating) = (sizes, false);
        }
        is_due
    }

    /// Makes the timer due once more, since more memory is about to be freed.
    pub(super) fn repeat(&mut self, now: Time) {
        (self.is_repeating, self.deadline) = (true, Some(now + SHRINK_DELAY));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_due_once_after_a_lasting_fall() {
        let mut timer = ShrinkTimer::new();
        let sizes = [100, 0, 0, 1000, 0, 1000, 10, 10, 10];
        let due = sizes
            .into_iter()
            .zip(0..)
            .filter(|&(size, second)| timer.is_due(Time(0) + Span::secs(second), [size]));
        assert_eq!(due.map(|(_, second)| second).collect::<Vec<_>>(), [7]);
    }

    #[test]
    fn a_repeat_is_due_once_with_no_further_fall() {
        let (mut timer, at) = (ShrinkTimer::new(), |second| Time(0) + Span::secs(second));
        timer.repeat(at(0));
        assert_eq!(
            [0, 1, 2, 3].map(|second| timer.is_due(at(second), [0])),
            [false, true, false, false]
        );
    }
}
