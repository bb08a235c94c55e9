//! Hosts as they really are.
