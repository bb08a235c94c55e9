//! Key files, and their rotation.
