//! How each type of setting is written.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::time::Duration;

use amo_proto::{Admission, Guard, Modulus, Span};
use toml::Value;

use crate::{Backend, DEFAULT_PORT, LogFormat, LogLevel, XdpMode};

/// A way to write a `T`. An error says what was expected.
pub(crate) trait Form<T> {
    fn read(value: &Value) -> Result<T, String>;
    /// `None` if it is unset.
    fn show(value: &T) -> Option<Value>;
}

/// The one obvious way.
pub(crate) struct Plain;
/// A count of bytes, with or without a unit.
pub(crate) struct Bytes;
/// A file's mode, in octal.
pub(crate) struct Mode;

/// A value as text, so that `"2"` and `2` are the same.
pub(crate) fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| text.trim().into())
}

fn choose<T: Copy>(value: &Value, all: &[T], name: fn(T) -> &'static str) -> Result<T, String> {
    all.iter().copied().find(|&choice| name(choice).eq_ignore_ascii_case(&text(value))).ok_or_else(
        || {
            let names: Vec<_> = all.iter().map(|&choice| format!("{:?}", name(choice))).collect();
            format!("write one of {}", names.join(", "))
        },
    )
}

macro_rules! choices {
    ($($choice:ty),*) => {$(
        impl Form<$choice> for Plain {
            fn read(value: &Value) -> Result<$choice, String> {
                choose(value, &<$choice>::ALL, <$choice>::name)
            }
            fn show(value: &$choice) -> Option<Value> {
                Some(value.name().into())
            }
        }
    )*};
}
choices!(Admission, Guard, Backend, XdpMode, LogLevel, LogFormat);

macro_rules! numbers {
    ($($number:ty),*) => {$(
        impl Form<$number> for Plain {
            fn read(value: &Value) -> Result<$number, String> {
                text(value).parse().map_err(|_| "write a whole number that is not negative, and not huge".into())
            }
            fn show(value: &$number) -> Option<Value> {
                Some((*value as i64).into())
            }
        }
    )*};
}
numbers!(u32, u64, usize);

impl Form<bool> for Plain {
    fn read(value: &Value) -> Result<bool, String> {
        choose(value, &[true, false], |on| if on { "true" } else { "false" })
            .map_err(|_| "write true or false".into())
    }
    fn show(value: &bool) -> Option<Value> {
        Some((*value).into())
    }
}

impl Form<Modulus> for Plain {
    fn read(value: &Value) -> Result<Modulus, String> {
        text(value)
            .parse()
            .ok()
            .and_then(Modulus::new)
            .ok_or("write a number from 2 to 4294967296".into())
    }
    fn show(value: &Modulus) -> Option<Value> {
        Self::show(&value.get())
    }
}

/// Reads a length of time such as `5s`, `5 s`, `1.5ms` or `1h 30m`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    // Editors put in a no-break space, and keyboards have two letters for micro.
    let plain = text.replace(char::is_whitespace, " ").replace(['\u{b5}', '\u{3bc}'], "u");
    humantime::parse_duration(plain.trim())
        .map_err(|_| "write a time with its unit, such as \"5s\", \"200ms\" or \"50us\"".into())
}

impl Form<Span> for Plain {
    fn read(value: &Value) -> Result<Span, String> {
        parse_duration(&text(value)).map(Span::from)
    }
    fn show(value: &Span) -> Option<Value> {
        Some(humantime::format_duration((*value).into()).to_string().into())
    }
}

const UNITS: [(&str, u32); 4] = [("GiB", 30), ("MiB", 20), ("KiB", 10), ("B", 0)];

impl Form<usize> for Bytes {
    fn read(value: &Value) -> Result<usize, String> {
        let expected =
            || "write a whole number of bytes, or of KiB, MiB or GiB, such as \"16MiB\"".to_owned();
        let text = text(value);
        let (digits, unit) =
            text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let count: usize = digits.parse().map_err(|_| expected())?;
        let unit = Some(unit.trim()).filter(|unit| !unit.is_empty()).unwrap_or("B");
        for (name, shift) in UNITS {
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

    fn show(value: &usize) -> Option<Value> {
        let (name, shift) =
            UNITS.into_iter().find(|&(_, shift)| value.trailing_zeros() >= shift)?;
        Some(format!("{}{name}", value >> shift).into())
    }
}

impl Form<Option<usize>> for Bytes {
    fn read(value: &Value) -> Result<Option<usize>, String> {
        <Self as Form<usize>>::read(value).map(Some)
    }
    fn show(value: &Option<usize>) -> Option<Value> {
        value.as_ref().and_then(<Self as Form<usize>>::show)
    }
}

impl Form<Option<u32>> for Mode {
    fn read(value: &Value) -> Result<Option<u32>, String> {
        // The owner must have access, so TOML's 0o660 (432) cannot be mistaken for 660.
        let is_mode = |mode: &u32| (0o600..=0o777).contains(mode);
        let exact = value.as_integer().and_then(|mode| mode.try_into().ok()).filter(is_mode);
        let digits = u32::from_str_radix(text(value).trim_start_matches("0o"), 8).ok();
        let mode = exact.or(digits.filter(is_mode));
        mode.map(Some).ok_or("write a mode from \"0600\" to \"0777\", such as \"0660\"".into())
    }
    fn show(value: &Option<u32>) -> Option<Value> {
        value.map(|mode| format!("{mode:04o}").into())
    }
}

impl Form<String> for Plain {
    fn read(value: &Value) -> Result<String, String> {
        Some(text(value)).filter(|text| !text.is_empty()).ok_or("write a name in quotes".into())
    }
    fn show(value: &String) -> Option<Value> {
        Some(value.as_str().into())
    }
}

impl Form<PathBuf> for Plain {
    fn read(value: &Value) -> Result<PathBuf, String> {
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
    fn show(value: &PathBuf) -> Option<Value> {
        Some(value.to_string_lossy().as_ref().into())
    }
}

pub(crate) const NO_INTERFACE: &str = "this host has no network interface of that name";

/// Reads an IPv6 address with a zone: `[fe80::1%eth0]:7461`, `[fe80::1%2]` or `fe80::1%eth0`.
fn read_scoped(text: &str) -> Result<SocketAddr, String> {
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

impl Form<SocketAddr> for Plain {
    fn read(value: &Value) -> Result<SocketAddr, String> {
        if text(value).contains('%') {
            return read_scoped(&text(value));
        }
        let text = text(value).replacen("localhost", &Ipv4Addr::LOCALHOST.to_string(), 1);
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
    fn show(value: &SocketAddr) -> Option<Value> {
        Some(value.to_string().into())
    }
}

impl<T> Form<Option<T>> for Plain
where
    Plain: Form<T>,
{
    fn read(value: &Value) -> Result<Option<T>, String> {
        <Self as Form<T>>::read(value).map(Some)
    }
    fn show(value: &Option<T>) -> Option<Value> {
        value.as_ref().and_then(<Self as Form<T>>::show)
    }
}

/// An array, one value alone, or values with commas between them.
impl<T> Form<Vec<T>> for Plain
where
    Plain: Form<T>,
{
    fn read(value: &Value) -> Result<Vec<T>, String> {
        match value {
            Value::Array(items) => items.iter().map(<Self as Form<T>>::read).collect(),
            _ => text(value).split(',').map(|item| <Self as Form<T>>::read(&item.into())).collect(),
        }
    }
    fn show(value: &Vec<T>) -> Option<Value> {
        let items: Vec<_> = value.iter().filter_map(<Self as Form<T>>::show).collect();
        (!items.is_empty()).then(|| items.into())
    }
}
