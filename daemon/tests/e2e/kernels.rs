//! Kernels that deny or limit things.
