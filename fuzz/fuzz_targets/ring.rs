#![no_main]

#[path = "../../client-lib/ring/tests/hostile/ring.rs"]
mod body;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    body::run(input);
});
