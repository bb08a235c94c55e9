//! The bodies of the fuzz targets in `fuzz/`, run on seeded random input.

#![cfg(not(loom))]

mod attach;
mod ring;
#[path = "../../../../fuzz/seeded.rs"]
mod seeded;

#[test]
fn hostile_memory_harms_only_its_own_channel() {
    seeded::check(ring::run, 3000, 2000, 100);
}

#[test]
fn any_bytes_are_a_request_a_reply_or_an_error() {
    seeded::check(attach::run, 50_000, 80, 100);
}
