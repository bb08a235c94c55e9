//! Numbers modulo N, for any N up to 2^32.

/// The size of a number space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Modulus(u64);

/// A segment's sequence number, as the wire carries it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Seq(pub u32);

/// An initiator's incarnation number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Incarnation(pub u32);

impl Modulus {
    /// 2^32, the production value.
    pub const MAX: Self = Self(1 << 32);

    /// A space of `n` numbers, if `n` is from 2 to 2^32.
    pub const fn new(n: u64) -> Option<Self> {
        if n >= 2 && n <= Self::MAX.0 { Some(Self(n)) } else { None }
    }

    /// N, the size of the space.
    pub const fn get(self) -> u64 {
        self.0
    }

    fn wrap(self, n: u64) -> u32 {
        // The production modulus needs no division.
        (if self == Self::MAX { n } else { n % self.0 }) as u32
    }

    /// `to ⊖ from`. A peer may send any `to`, so it is reduced first.
    fn distance(self, from: u64, to: u32) -> u64 {
        let (from, to) = (u64::from(self.wrap(from)), u64::from(self.wrap(to.into())));
        if to >= from { to - from } else { to + self.0 - from }
    }

    /// The sequence number of the `index`th segment.
    pub fn seq(self, index: u64) -> Seq {
        Seq(self.wrap(index))
    }

    /// How far `seq` lies past the `index`th segment.
    pub fn past(self, index: u64, seq: Seq) -> u64 {
        self.distance(index, seq.0)
    }

    pub(crate) fn after(self, number: Incarnation) -> Incarnation {
        Incarnation(self.wrap(u64::from(number.0) + 1))
    }

    /// Shankar's test `1 ≤ number ⊖ known ≤ reach`.
    pub(crate) fn is_newer(self, number: Incarnation, known: Incarnation, reach: u64) -> bool {
        (1..=reach).contains(&self.distance(known.0.into(), number.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distances_wrap_at_any_modulus() {
        let seven = Modulus::new(7).unwrap();
        assert_eq!(seven.seq(23), Seq(2));
        assert_eq!(seven.past(20, Seq(1)), 2);
        assert_eq!(seven.past(20, Seq(u32::MAX)), 4);
        assert_eq!(Modulus::MAX.past(u64::from(u32::MAX), Seq(1)), 2);
    }

    #[test]
    fn newer_means_ahead_and_within_reach() {
        let ten = Modulus::new(10).unwrap();
        let newer = |number| ten.is_newer(Incarnation(number), Incarnation(8), 3);
        assert_eq!((0..10).filter(|&n| newer(n)).collect::<Vec<_>>(), [0, 1, 9]);
        assert_eq!(ten.after(Incarnation(9)), Incarnation(0));
    }
}
