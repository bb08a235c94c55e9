#![no_main]

#[path = "../../proto/tests/hostile/endpoint/mod.rs"]
mod body;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    body::run(input);
});
