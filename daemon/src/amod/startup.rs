//! Waiting, at the start, for the addresses and interfaces that the settings name.
//!
//! At boot they may come up after the daemon does. Were it to fail at once, a service manager would
//! use up its limit on restarts within seconds.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use amo_config::{Config, ConfigError};

const MAX_WAIT: Duration = Duration::from_secs(10);
const POLL_PERIOD: Duration = Duration::from_millis(50);

/// Calls `load` until it no longer fails for want of an interface, or the time is up.
pub(crate) fn await_interfaces(
    load: impl Fn() -> Result<Config, ConfigError>,
) -> Result<Config, ConfigError> {
    let mut loaded = load();
    let lacks_interface =
        |loaded: &Result<_, _>| loaded.as_ref().is_err_and(ConfigError::is_missing_interface);
    if let Err(error) = &loaded
        && error.is_missing_interface()
    {
        // There is no log until the settings have been read.
        eprintln!("amod: {error}; waiting up to {MAX_WAIT:?} for it");
        poll_until(Instant::now() + MAX_WAIT, || {
            loaded = load();
            !lacks_interface(&loaded)
        });
    }
    loaded
}

/// Returns once the host has every address to listen on, or the time is up. Binding then gives
/// the error.
pub(crate) fn await_addresses(config: &Config) {
    let deadline = Instant::now() + MAX_WAIT;
    for &address in config.listen.iter().chain(&config.metrics) {
        if is_missing(address) {
            tracing::warn!(%address, "this host does not have the address; waiting up to {MAX_WAIT:?} for it");
            poll_until(deadline, || !is_missing(address));
        }
    }
}

/// An IPv6 address also counts as missing while it is checked for duplicates.
fn is_missing(mut address: SocketAddr) -> bool {
    address.set_port(0);
    UdpSocket::bind(address).is_err_and(|error| {
        error.kind() == ErrorKind::AddrNotAvailable || error.raw_os_error() == Some(libc::ENODEV)
    })
}

fn poll_until(deadline: Instant, mut holds: impl FnMut() -> bool) {
    while Instant::now() < deadline && !holds() {
        std::thread::sleep(POLL_PERIOD);
    }
}
