#![no_main]

#[path = "../../daemon/tests/hostile/frames.rs"]
mod body;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    body::run(input);
});
