//! Runs the body of a fuzz target on seeded random input, as a test.

/// `body` returns counts of what it reached, and each must add up to `least`.
pub(crate) fn check<const N: usize>(
    body: fn(&[u8]) -> [u64; N],
    cases: u64,
    longest: usize,
    least: u64,
) {
    let mut totals = [0; N];
    for seed in 0..cases {
        let mut rng = fastrand::Rng::with_seed(seed);
        // Small numbers are the likeliest to mean something.
        let shifts = [[0; 4], [0, 0, 5, 7], [0, 5, 8, 8]][rng.usize(..3)];
        let byte = |_| (u16::from(rng.u8(..)) >> shifts[rng.usize(..4)]) as u8;
        let input: Vec<_> = (0..seed as usize * 7919 % longest).map(byte).collect();
        let reached = std::panic::catch_unwind(|| body(&input));
        let reached = reached.unwrap_or_else(|_| panic!("seed {seed}"));
        totals.iter_mut().zip(reached).for_each(|(total, count)| *total += count);
    }
    assert!(totals.iter().all(|&total| total >= least), "the inputs reach too little: {totals:?}");
}
