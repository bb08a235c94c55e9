//! What an operator sees.

mod metrics;
