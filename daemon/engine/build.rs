//! Stops a 32-bit build with one error that says why.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if std::env::var("CARGO_CFG_TARGET_POINTER_WIDTH").is_ok_and(|bits| bits != "64") {
        println!("cargo::error=amo's daemon needs 64-bit Linux, and this target is not 64-bit");
    }
}
