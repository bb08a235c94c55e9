//! Names the shared library for the loader. The number rises when old programs would break.

fn main() {
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libamo.so.0");
    println!("cargo::rerun-if-changed=build.rs");
}
