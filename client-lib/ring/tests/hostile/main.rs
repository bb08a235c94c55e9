//! The bodies of the fuzz targets in `fuzz/`, run on seeded random input.

#![cfg(not(loom))]

mod attach;
mod ring;

/// The totals of what `body` says that it reached.
fn totals<const N: usize>(cases: u64, longest: usize, body: fn(&[u8]) -> [u64; N]) -> [u64; N] {
    (0..cases).fold([0; N], |totals, seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        // Small numbers are the likeliest to mean something.
        let input: Vec<_> = (0..rng.usize(..longest))
            .map(|_| rng.u8(..) >> rng.choice([0, 0, 5, 7]).unwrap())
            .collect();
        let reached = std::panic::catch_unwind(|| body(&input));
        let reached = reached.unwrap_or_else(|_| panic!("seed {seed}"));
        std::array::from_fn(|index| totals[index] + reached[index])
    })
}

#[test]
fn hostile_memory_harms_only_its_own_channel() {
    let reached = totals(3000, 2000, ring::run);
    assert!(reached.iter().all(|&count| count > 100), "{reached:?}");
}

#[test]
fn any_bytes_are_a_request_a_reply_or_an_error() {
    let reached = totals(50_000, 80, attach::run);
    assert!(reached.iter().all(|&count| count > 100), "{reached:?}");
}
