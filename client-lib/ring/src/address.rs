//! Addresses: `host[:port]/service`, or `/service` on this host.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv6Addr};

/// The UDP port of a daemon, unless an address names another.
pub const DEFAULT_PORT: u16 = 7461;

const MAX_SERVICE: usize = 255;
const MAX_HOST: usize = 253;
/// The longest name of a network interface.
const MAX_ZONE: usize = 15;
/// Ends the host name that stands for a scoped address in a ring. No real name ends so (RFC 6761).
const SCOPED_SUFFIX: &str = ".scoped.invalid";

/// Where a service is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host<'a> {
    /// Behind the sender's own daemon.
    Local,
    /// At this address and port.
    Ip(IpAddr, u16),
    /// At a name to be resolved, and this port. A link-local address with its interface, such as
    /// `fe80::1%eth0`, counts as a name: the daemon's resolver finds the interface.
    Name(&'a str, u16),
}

/// A service, and where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address<'a> {
    /// The host that the service is on.
    pub host: Host<'a>,
    /// The service's name.
    pub service: &'a str,
}

/// What is wrong with an address or a service name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AddressError {
    /// There is no `/`.
    #[error("it names no service; write host[:port]/service, or /service for this host")]
    NoService,
    /// The service name is empty or too long.
    #[error("a service name has 1 to {MAX_SERVICE} bytes")]
    ServiceLength,
    /// The service name holds a character that cannot be seen, or starts with `/`.
    #[error("a service name has no spaces or control characters, and does not start with /")]
    ServiceCharacter,
    /// A stream's name breaks the rules for a service's.
    #[error(
        "a stream's name has 1 to {MAX_SERVICE} bytes, no spaces or control characters, and no / first"
    )]
    StreamName,
    /// The host is neither an IP address nor a possible name.
    #[error("the host must be a name, an IPv4 address, or an IPv6 address in brackets")]
    Host,
    /// The port is not a number in range.
    #[error("the port must be a number from 1 to 65535")]
    Port,
    /// What follows `%` cannot name an interface, or the address is of a kind that takes none.
    #[error(
        "% joins a link-local IPv6 address to an interface's name or index, as in [fe80::1%eth0]"
    )]
    Zone,
}

/// Tests a service name.
pub fn check_service(service: &str) -> Result<(), AddressError> {
    if !(1..=MAX_SERVICE).contains(&service.len()) {
        return Err(AddressError::ServiceLength);
    }
    let unseen = |c: char| c.is_control() || c.is_whitespace() || c == '\u{feff}';
    if service.starts_with('/') || service.contains(unseen) {
        return Err(AddressError::ServiceCharacter);
    }
    Ok(())
}

impl<'a> Address<'a> {
    /// The longest that an address can be, in bytes.
    pub const MAX_LEN: usize = MAX_HOST + MAX_SERVICE + 9;

    /// Reads an address.
    pub fn parse(text: &'a str) -> Result<Self, AddressError> {
        let (host, service) = text.split_once('/').ok_or(AddressError::NoService)?;
        let host = Host::parse(host)?;
        check_service(service)?;
        Ok(Self { host, service })
    }

    /// `text` as it is written to a ring. A daemon that knows no scoped addresses would cut off a
    /// client that named one, so it is spelt as a host name, which such a daemon fails to resolve.
    pub fn for_ring(text: &'a str) -> Cow<'a, str> {
        let Ok(Self { host: Host::Name(name, port), service }) = Self::parse(text) else {
            return text.into();
        };
        if !name.contains('%') {
            return text.into();
        }
        let hex: String = name.bytes().map(|byte| format!("{byte:02x}")).collect();
        format!("{hex}{SCOPED_SUFFIX}:{port}/{service}").into()
    }
}

impl<'a> Host<'a> {
    /// Reads the part of an address before its `/`.
    pub fn parse(text: &'a str) -> Result<Self, AddressError> {
        if text.is_empty() {
            return Ok(Self::Local);
        }
        if let Ok(ip) = text.parse::<Ipv6Addr>() {
            return Ok(Self::Ip(ip.to_canonical(), DEFAULT_PORT));
        }
        if text.contains('%') && !text.starts_with('[') {
            return scoped(text, DEFAULT_PORT);
        }
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => (host, parse_port(port)?),
            None => (text, DEFAULT_PORT),
        };
        if let Some(inner) = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            if inner.contains('%') {
                return scoped(inner, port);
            }
            let ip: Ipv6Addr = inner.parse().map_err(|_| AddressError::Host)?;
            return Ok(Self::Ip(ip.to_canonical(), port));
        }
        if let Ok(ip) = host.parse() {
            return Ok(Self::Ip(IpAddr::V4(ip), port));
        }
        let legal = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        // A resolver would read "7461" or "10.1" as an address, and never the one meant.
        let numeric = host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        if !legal || numeric || host.len() > MAX_HOST {
            return Err(AddressError::Host);
        }
        Ok(Self::Name(host, port))
    }

    /// What to give the resolver for a name from a ring. It undoes [`Address::for_ring`].
    pub fn name_to_resolve(name: &'a str) -> Cow<'a, str> {
        let decode = |hex: &str| {
            let byte = |pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
            let bytes = hex.as_bytes().chunks(2).map(byte).collect::<Option<_>>()?;
            String::from_utf8(bytes).ok().filter(|text| scoped(text, DEFAULT_PORT).is_ok())
        };
        name.strip_suffix(SCOPED_SUFFIX).and_then(decode).map_or(name.into(), Cow::Owned)
    }
}

/// Reads a link-local address and its zone, as in RFC 4007.
fn scoped(text: &str, port: u16) -> Result<Host<'_>, AddressError> {
    let (ip, zone) = text.split_once('%').ok_or(AddressError::Zone)?;
    let ip: Ipv6Addr = ip.parse().map_err(|_| AddressError::Host)?;
    let is_legal = |byte: u8| byte.is_ascii_graphic() && !b":%[]".contains(&byte);
    let is_zone = (1..=MAX_ZONE).contains(&zone.len()) && zone.bytes().all(is_legal);
    (ip.is_unicast_link_local() && is_zone)
        .then_some(Host::Name(text, port))
        .ok_or(AddressError::Zone)
}

fn parse_port(text: &str) -> Result<u16, AddressError> {
    text.parse().ok().filter(|&port| port != 0 && text.len() <= 5).ok_or(AddressError::Port)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_address_is_read() {
        let ip = |text: &str, port| Host::Ip(text.parse().unwrap(), port);
        for (text, host, service) in [
            ("/echo", Host::Local, "echo"),
            ("db-1.example/orders/v2", Host::Name("db-1.example", 7461), "orders/v2"),
            ("db:80/é", Host::Name("db", 80), "é"),
            ("10.0.0.1:9/a", ip("10.0.0.1", 9), "a"),
            ("::1/a", ip("::1", 7461), "a"),
            ("[::1]/a", ip("::1", 7461), "a"),
            ("[::ffff:1.2.3.4]:9/a", ip("1.2.3.4", 9), "a"),
            ("[fe80::1%eth0]/a", Host::Name("fe80::1%eth0", 7461), "a"),
            ("[fe80::1%2]:9/a", Host::Name("fe80::1%2", 9), "a"),
            ("fe80::1%eth0.7/a", Host::Name("fe80::1%eth0.7", 7461), "a"),
        ] {
            assert_eq!(Address::parse(text), Ok(Address { host, service }));
        }
    }

    #[test]
    fn a_scoped_address_crosses_a_ring_as_a_plain_host_name() {
        let longest = "fe80:ffff:ffff:ffff:ffff:ffff:255.255.255.255%fifteen-letters";
        for scoped in ["fe80::1%eth0", longest] {
            let text = format!("[{scoped}]:9/a%b");
            let written = Address::for_ring(&text);
            let Ok(Address { host: Host::Name(name, 9), service: "a%b" }) =
                Address::parse(&written)
            else {
                panic!("{written}");
            };
            assert!(!name.contains(['%', ':']), "{name}");
            assert_eq!(Host::name_to_resolve(name), scoped);
        }
        for text in ["db/a%b", "[fe80::1]/a", "/a"] {
            assert_eq!(Address::for_ring(text), text);
        }
        for name in ["db", "6462.scoped.invalid", "zz.scoped.invalid"] {
            assert_eq!(Host::name_to_resolve(name), name);
        }
    }

    #[test]
    fn each_mistake_is_named() {
        for (text, error) in [
            ("echo", AddressError::NoService),
            ("host/", AddressError::ServiceLength),
            (&format!("/{}", "x".repeat(256)), AddressError::ServiceLength),
            ("host/echo\r", AddressError::ServiceCharacter),
            ("//echo", AddressError::ServiceCharacter),
            ("amo://host/echo", AddressError::Port),
            ("host:0/a", AddressError::Port),
            ("host:65536/a", AddressError::Port),
            (" host/a", AddressError::Host),
            (&format!("{}/a", "x".repeat(254)), AddressError::Host),
            (":7461/a", AddressError::Host),
            ("10.0.0.256/a", AddressError::Host),
            ("[host]:1/a", AddressError::Host),
            ("10.0.0.1%eth0/a", AddressError::Host),
            ("[fe80::1%]/a", AddressError::Zone),
            ("[fe80::1%a-name-of-16-bytes]/a", AddressError::Zone),
            ("[fe80::1%eth 0]/a", AddressError::Zone),
            ("fe80::1%eth0:9/a", AddressError::Zone),
            ("[2001:db8::1%eth0]/a", AddressError::Zone),
        ] {
            assert_eq!(Address::parse(text), Err(error), "{text:?}");
        }
    }
}
