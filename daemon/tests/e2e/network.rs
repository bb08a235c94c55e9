//! Networks as they really are.
