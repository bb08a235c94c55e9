//! Parses each type of setting from a TOML value, and turns it back into one.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::time::Duration;

use amo_proto::{Admission, Guard, Modulus, Span};
use toml::Value;

use crate::{Backend, DEFAULT_PORT, LogFormat, LogLevel, XdpMode};

/// A format in which a config file can give a `T`. The `keys!` table in `settings.rs` names the
/// format of each setting.
pub(crate) trait Format<T> {
    /// Parses a value. The error tells the user what to write instead.
    fn parse(value: &Value) -> Result<T, String>;
    /// Returns the value as TOML, or `None` if the setting is unset.
    fn to_toml(value: &T) -> Option<Value>;
}

/// The usual format of a type.
pub(crate) struct Standard;
/// A count of bytes, with or without a unit.
pub(crate) struct ByteSize;
/// A file's mode, in octal.
pub(crate) struct FileMode;

/// Returns a value as text, so that `"2"` and `2` parse alike.
pub(crate) fn as_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| text.trim().into())
}

fn parse_choice<T: Copy>(
    value: &Value,
    all: &[T],
    name: fn(T) -> &'static str,
) -> Result<T, String> {
    all.iter()
        .copied()
        .find(|&choice| name(choice).eq_ignore_ascii_case(&as_text(value)))
        .ok_or_else(|| {
            let names: Vec<_> = all.iter().map(|&choice| format!("{:?}", name(choice))).collect();
            format!("write one of {}", names.join(", "))
        })
}

macro_rules! choices {
    ($($choice:ty),*) => {$(
        impl Format<$choice> for Standard {
            fn parse(value: &Value) -> Result<$choice, String> {
                parse_choice(value, &<$choice>::ALL, <$choice>::name)
            }
            fn to_toml(value: &$choice) -> Option<Value> {
                Some(value.name().into())
            }
        }
    )*};
}
choices!(Admission, Guard, Backend, XdpMode, LogLevel, LogFormat);

macro_rules! numbers {
    ($($number:ty),*) => {$(
        impl Format<$number> for Standard {
            fn parse(value: &Value) -> Result<$number, String> {
                as_text(value).parse().map_err(|_| "write a whole number that is not negative, and not huge".into())
            }
            fn to_toml(value: &$number) -> Option<Value> {
                Some((*value as i64).into())
            }
        }
    )*};
}
numbers!(u32, u64, usize);

impl Format<bool> for Standard {
    fn parse(value: &Value) -> Result<bool, String> {
        parse_choice(value, &[true, false], |on| if on { "true" } else { "false" })
            .map_err(|_| "write true or false".into())
    }
    fn to_toml(value: &bool) -> Option<Value> {
        Some((*value).into())
    }
}

impl Format<Modulus> for Standard {
    fn parse(value: &Value) -> Result<Modulus, String> {
        as_text(value)
            .parse()
            .ok()
            .and_then(Modulus::new)
            .ok_or("write a number from 2 to 4294967296".into())
    }
    fn to_toml(value: &Modulus) -> Option<Value> {
        Self::to_toml(&value.get())
    }
}

/// Reads a length of time such as `5s`, `5 s`, `1.5ms` or `1h 30m`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    // Editors put in a no-break space, and keyboards have two letters for micro.
    let plain = text.replace(char::is_whitespace, " ").replace(['\u{b5}', '\u{3bc}'], "u");
    humantime::parse_duration(plain.trim())
        .map_err(|_| "write a time with its unit, such as \"5s\", \"200ms\" or \"50us\"".into())
}

impl Format<Span> for Standard {
    fn parse(value: &Value) -> Result<Span, String> {
        parse_duration(&as_text(value)).map(Span::from)
    }
    fn to_toml(value: &Span) -> Option<Value> {
        Some(humantime::format_duration((*value).into()).to_string().into())
    }
}

const SIZE_UNITS: [(&str, u32); 4] = [("GiB", 30), ("MiB", 20), ("KiB", 10), ("B", 0)];

impl Format<usize> for ByteSize {
    fn parse(value: &Value) -> Result<usize, String> {
        let expected =
            || "write a whole number of bytes, or of KiB, MiB or GiB, such as \"16MiB\"".to_owned();
        let text = as_text(value);
        let (digits, unit) =
            text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let count: usize = digits.parse().map_err(|_| expected())?;
        let unit = Some(unit.trim()).filter(|unit| !unit.is_empty()).unwrap_or("B");
        for (name, shift) in SIZE_UNITS {
            if unit.eq_ignore_ascii_case(name) {
                return count.checked_mul(1 << shift).ok_or_else(expected);
            }
            if unit.eq_ignore_ascii_case(&name.replace('i', ""))
                || unit.eq_ignore_ascii_case(&name[..1])
            {
                let decimal = count as u128 * 1000u128.pow(shift / 10);
                return Err(format!(
                    "{unit} has two meanings; write \"{count}{name}\", or {decimal}"
                ));
            }
        }
        Err(expected())
    }

    fn to_toml(value: &usize) -> Option<Value> {
        let (name, shift) =
            SIZE_UNITS.into_iter().find(|&(_, shift)| value.trailing_zeros() >= shift)?;
        Some(format!("{}{name}", value >> shift).into())
    }
}

impl Format<Option<usize>> for ByteSize {
    fn parse(value: &Value) -> Result<Option<usize>, String> {
        <Self as Format<usize>>::parse(value).map(Some)
    }
    fn to_toml(value: &Option<usize>) -> Option<Value> {
        value.as_ref().and_then(<Self as Format<usize>>::to_toml)
    }
}

impl Format<Option<u32>> for FileMode {
    fn parse(value: &Value) -> Result<Option<u32>, String> {
        // The owner must have access, so TOML's 0o660 (432) cannot be mistaken for 660.
        let is_mode = |mode: &u32| (0o600..=0o777).contains(mode);
        let exact = value.as_integer().and_then(|mode| mode.try_into().ok()).filter(is_mode);
        let digits = u32::from_str_radix(as_text(value).trim_start_matches("0o"), 8).ok();
        let mode = exact.or(digits.filter(is_mode));
        mode.map(Some).ok_or("write a mode from \"0600\" to \"0777\", such as \"0660\"".into())
    }
    fn to_toml(value: &Option<u32>) -> Option<Value> {
        value.map(|mode| format!("{mode:04o}").into())
    }
}

impl Format<String> for Standard {
    fn parse(value: &Value) -> Result<String, String> {
        Some(as_text(value)).filter(|text| !text.is_empty()).ok_or("write a name in quotes".into())
    }
    fn to_toml(value: &String) -> Option<Value> {
        Some(value.as_str().into())
    }
}

impl Format<PathBuf> for Standard {
    fn parse(value: &Value) -> Result<PathBuf, String> {
        if value.as_str().is_some_and(crate::keys::is_key) {
            return Err("that is a key; save it in a file, and name the file in key_file".into());
        }
        match value.as_str().map(str::trim).unwrap_or_default() {
            "" => Err("write a path in quotes".into()),
            path if path.starts_with(['~', '$']) => {
                Err("no shell expands it here, so write the path in full".into())
            }
            path => Ok(path.into()),
        }
    }
    fn to_toml(value: &PathBuf) -> Option<Value> {
        Some(value.to_string_lossy().as_ref().into())
    }
}

pub(crate) const NO_INTERFACE: &str = "this host has no network interface of that name";

/// Reads an IPv6 address with a zone: `[fe80::1%eth0]:7461`, `[fe80::1%2]` or `fe80::1%eth0`.
fn parse_scoped(text: &str) -> Result<SocketAddr, String> {
    let expected = || "write a link-local address as in \"[fe80::1%eth0]:7461\"".to_owned();
    let (host, port) = match text.strip_prefix('[').and_then(|rest| rest.split_once("]:")) {
        Some((host, port)) => (host, port.parse().map_err(|_| expected())?),
        None => (text.trim_matches(['[', ']']), DEFAULT_PORT),
    };
    let (ip, zone) = host.split_once('%').ok_or_else(expected)?;
    let ip = ip.parse().map_err(|_| expected())?;
    if zone.is_empty() || zone.contains([':', ']']) {
        return Err(expected());
    }
    let index = zone.parse().or_else(|_| {
        // Any socket can ask about the interfaces of its network namespace.
        let socket = UnixDatagram::unbound().map_err(|error| error.to_string())?;
        rustix::net::netdevice::name_to_index(socket, zone).map_err(|_| NO_INTERFACE.to_owned())
    })?;
    Ok(SocketAddrV6::new(ip, port, 0, index).into())
}

impl Format<SocketAddr> for Standard {
    fn parse(value: &Value) -> Result<SocketAddr, String> {
        if as_text(value).contains('%') {
            return parse_scoped(&as_text(value));
        }
        let text = as_text(value).replacen("localhost", &Ipv4Addr::LOCALHOST.to_string(), 1);
        let bare =
            || text.trim_matches(['[', ']']).parse().map(|ip: IpAddr| (ip, DEFAULT_PORT).into());
        let address: SocketAddr = text.parse().or_else(|_| bare()).map_err(|_| {
            "write an IP address and a port, such as \"0.0.0.0:7461\" or \"[::1]:7461\"".to_owned()
        })?;
        Ok(if address.ip().to_canonical().is_ipv4() {
            (address.ip().to_canonical(), address.port()).into()
        } else {
            address
        })
    }
    fn to_toml(value: &SocketAddr) -> Option<Value> {
        Some(value.to_string().into())
    }
}

impl<T> Format<Option<T>> for Standard
where
    Standard: Format<T>,
{
    fn parse(value: &Value) -> Result<Option<T>, String> {
        <Self as Format<T>>::parse(value).map(Some)
    }
    fn to_toml(value: &Option<T>) -> Option<Value> {
        value.as_ref().and_then(<Self as Format<T>>::to_toml)
    }
}

/// An array, one value alone, or values with commas between them.
impl<T> Format<Vec<T>> for Standard
where
    Standard: Format<T>,
{
    fn parse(value: &Value) -> Result<Vec<T>, String> {
        match value {
            Value::Array(items) => items.iter().map(<Self as Format<T>>::parse).collect(),
            _ => as_text(value)
                .split(',')
                .map(|item| <Self as Format<T>>::parse(&item.into()))
                .collect(),
        }
    }
    fn to_toml(value: &Vec<T>) -> Option<Value> {
        let items: Vec<_> = value.iter().filter_map(<Self as Format<T>>::to_toml).collect();
        (!items.is_empty()).then(|| items.into())
    }
}
