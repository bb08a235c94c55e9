//! The bodies of the fuzz targets in `fuzz/`, run on seeded random input.

mod endpoint;
#[path = "../../../fuzz/seeded.rs"]
mod seeded;
mod wire;

#[test]
fn any_bytes_parse_or_give_an_error() {
    seeded::check(wire::run, 200_000, 200, 10);
}

#[test]
fn no_datagram_does_lasting_harm_and_none_without_the_key_does_any() {
    seeded::check(endpoint::run, 2000, 1500, 1);
}
