//! What the network can see and do.
