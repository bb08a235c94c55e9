//! Tests that start the real binaries. `AMO_TEST_BACKEND` names the daemons' backend.

mod bed;
mod commands;
mod crashes;
mod delivery;
mod library;
mod outcomes;
mod protocols;
