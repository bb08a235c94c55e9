//! Tests that start the real binaries. `AMO_TEST_BACKEND` names the daemons' backend.

mod access;
mod allocations;
mod backends;
mod bed;
mod commands;
mod crashes;
mod delivery;
mod durable;
mod embedded;
mod encryption;
mod hostile;
mod hosts;
mod kernels;
mod keys;
mod library;
mod monitoring;
mod network;
mod outcomes;
mod protocols;
mod reattaching;
mod restarts;
mod service;
mod sharing;
mod socket;
mod tasks;
