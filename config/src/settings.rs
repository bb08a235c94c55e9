//! Every setting. `docs/reference/configuration.md` describes them.

use std::net::SocketAddr;
use std::path::PathBuf;

use amo_proto::{Admission, Params, Span, Violation};
use toml::Value;

use crate::Xdp;
use crate::rules::{self, Rule};
use crate::values::{Bytes, Form, Mode, Plain};

/// The UDP port of a daemon, unless it is told another.
pub const DEFAULT_PORT: u16 = 7461;

const MAX_SHARDS: usize = 128;
const MAX_STREAMS: usize = 1 << 16;
const MAX_ADDRESSES: usize = 16;

/// How datagrams reach the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// io_uring where it is allowed, else epoll.
    Auto,
    /// io_uring.
    Uring,
    /// epoll, with `recvmmsg` and `sendmmsg`.
    Epoll,
    /// AF_XDP on the interface that [`Config::xdp`] names, and `Auto` for all else.
    Xdp,
}

impl Backend {
    pub(crate) const ALL: [Self; 4] = [Self::Auto, Self::Uring, Self::Epoll, Self::Xdp];

    /// Its name in a config file.
    pub fn name(self) -> &'static str {
        ["auto", "uring", "epoll", "xdp"][self as usize]
    }
}

/// The least important kind of event that is logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

impl LogLevel {
    pub(crate) const ALL: [Self; 4] = [Self::Error, Self::Warn, Self::Info, Self::Debug];

    /// Its name in a config file.
    pub fn name(self) -> &'static str {
        ["error", "warn", "info", "debug"][self as usize]
    }
}

/// How a line of the log is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogFormat {
    /// A sentence, and then `name=value` for each field.
    Text,
    /// A JSON object.
    Json,
}

impl LogFormat {
    pub(crate) const ALL: [Self; 2] = [Self::Text, Self::Json];

    /// Its name in a config file.
    pub fn name(self) -> &'static str {
        ["text", "json"][self as usize]
    }
}

/// The daemon's settings. What is unset or empty is chosen to suit the host.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The UDP addresses to listen on and send from.
    pub listen: Vec<SocketAddr>,
    /// The Unix socket at which clients attach.
    pub socket: Option<PathBuf>,
    /// Its mode.
    pub socket_mode: Option<u32>,
    /// Its group, by name or number.
    pub socket_group: Option<String>,
    /// Where the node id is kept.
    pub state_dir: Option<PathBuf>,
    /// The file of cluster keys. With one, every link is encrypted.
    pub key_file: Option<PathBuf>,
    /// Whether to talk beyond loopback with no key.
    pub insecure: bool,
    /// How many shards to run.
    pub shards: Option<usize>,
    /// The processors to pin them to, in turn.
    pub cpus: Vec<usize>,
    /// How datagrams reach the kernel.
    pub backend: Backend,
    /// The settings of the xdp backend.
    pub xdp: Xdp,
    /// How long an idle shard spins before it sleeps.
    pub spin: Span,
    /// What is logged.
    pub log: LogLevel,
    /// How it is written.
    pub log_format: LogFormat,
    /// The TCP address at which to serve metrics.
    pub metrics: Option<SocketAddr>,
    /// The size asked for each UDP socket's buffers.
    pub socket_buffer: usize,
    /// The size of each shared-memory ring.
    pub ring_size: usize,
    /// How many clients and listeners may be attached.
    pub max_clients: usize,
    /// How many senders one client may have.
    pub senders_per_client: usize,
    /// How many bytes of senders' messages may await their outcomes.
    pub max_memory: Option<usize>,
    /// One user's share of `max_clients`.
    pub clients_per_user: Option<usize>,
    /// How many senders one user may have, and so how many connections.
    pub senders_per_user: Option<usize>,
    /// One user's share of `max_memory`.
    pub memory_per_user: Option<usize>,
    /// How many durable streams there may be, each way.
    pub max_streams: usize,
    /// How many outgoing ones one user may have.
    pub streams_per_user: Option<usize>,
    /// How many bytes of their messages and replies may be stored.
    pub max_stored: usize,
    /// One user's share of `max_stored`.
    pub stored_per_user: Option<usize>,
    /// How long after a restart a service is kept for the user who was listening on it.
    pub service_hold: Span,
    /// The longest that a stop waits for the messages in flight to settle.
    pub drain_time: Span,
    /// Who may listen on, and send to, which services.
    pub rules: Vec<Rule>,
    /// The protocol's settings.
    pub params: Params,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: Vec::new(),
            socket: None,
            socket_mode: None,
            socket_group: None,
            state_dir: None,
            key_file: None,
            insecure: false,
            shards: None,
            cpus: Vec::new(),
            backend: Backend::Auto,
            xdp: Xdp::default(),
            spin: Span::micros(200),
            log: LogLevel::Info,
            log_format: LogFormat::Text,
            metrics: None,
            socket_buffer: 4 << 20,
            ring_size: 512 << 10,
            max_clients: 4096,
            senders_per_client: 1 << 17,
            max_memory: None,
            clients_per_user: None,
            senders_per_user: None,
            memory_per_user: None,
            max_streams: 1024,
            streams_per_user: None,
            max_stored: 1 << 30,
            stored_per_user: None,
            service_hold: Span::secs(60),
            drain_time: Span::secs(5),
            rules: Vec::new(),
            params: Params::default(),
        }
    }
}

macro_rules! keys {
    (daemon { $($own:ident $(.$part:ident)?: $own_form:ident,)* } protocol { $($param:ident: $param_form:ident,)* }) => {
        impl Config {
            /// Every key.
            pub const KEYS: &[&str] = &[$(concat!(stringify!($own) $(, ".", stringify!($part))?),)* $(stringify!($param),)*];

            /// `None` if there is no such key.
            pub(crate) fn set(&mut self, key: &str, value: &Value) -> Option<Result<(), String>> {
                Some(match key {
                    $(concat!(stringify!($own) $(, ".", stringify!($part))?) => {
                        $own_form::read(value).map(|it| self.$own $(.$part)? = it)
                    })*
                    $(stringify!($param) => $param_form::read(value).map(|it| self.params.$param = it),)*
                    _ => return None,
                })
            }

            fn values(&self) -> Vec<Option<Value>> {
                vec![$($own_form::show(&self.$own $(.$part)?),)* $($param_form::show(&self.params.$param),)*]
            }
        }
    };
}

keys! {
    daemon {
        listen: Plain,
        socket: Plain,
        socket_mode: Mode,
        socket_group: Plain,
        state_dir: Plain,
        key_file: Plain,
        insecure: Plain,
        shards: Plain,
        cpus: Plain,
        backend: Plain,
        xdp.interface: Plain,
        xdp.mode: Plain,
        spin: Plain,
        log: Plain,
        log_format: Plain,
        metrics: Plain,
        socket_buffer: Bytes,
        ring_size: Bytes,
        max_clients: Plain,
        senders_per_client: Plain,
        max_memory: Bytes,
        clients_per_user: Plain,
        senders_per_user: Plain,
        memory_per_user: Bytes,
        max_streams: Plain,
        streams_per_user: Plain,
        max_stored: Bytes,
        stored_per_user: Bytes,
        service_hold: Plain,
        drain_time: Plain,
        rules: Plain,
    }
    protocol {
        admission: Plain,
        trust_packet_lifetime: Plain,
        incarnation_modulus: Plain,
        incarnation_interval: Plain,
        guard: Plain,
        sequence_modulus: Plain,
        window: Plain,
        segment_interval: Plain,
        packet_lifetime: Plain,
        wait: Plain,
        cache_age: Plain,
        reply_time: Plain,
        initial_rtt: Plain,
        drift_ppm: Plain,
        startup_grace: Plain,
        clock_skew: Plain,
        clock_delay: Plain,
        clock_lead: Plain,
        datagram_size: Bytes,
        ecn: Plain,
        rekey_after: Plain,
        handshake_rate: Plain,
        max_message: Bytes,
        send_buffer: Bytes,
        receive_buffer: Bytes,
        reply_buffer: Bytes,
        max_unsettled: Plain,
        max_senders: Plain,
        max_connections: Plain,
        max_links: Plain,
        cache_entries: Plain,
        spare_ids: Plain,
    }
}

impl Config {
    /// Every setting, as a config file that gives the same again.
    pub fn to_toml(&self) -> String {
        let line = |(key, value): (&&str, Option<Value>)| match value {
            Some(value) => format!("{key} = {value}\n"),
            None => format!("# {key} is not set\n"),
        };
        Self::KEYS.iter().zip(self.values()).map(line).collect()
    }

    /// The keys that `other` sets differently.
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        let values = self.values().into_iter().zip(other.values());
        Self::KEYS.iter().zip(values).filter(|(_, (a, b))| a != b).map(|(&key, _)| key).collect()
    }

    /// Whether it may listen on, and send to, addresses other than loopback.
    pub fn reaches_out(&self) -> bool {
        self.key_file.is_some() || self.insecure
    }

    /// Tests every bound.
    pub fn check(&self) -> Result<(), Violation> {
        self.params.check()?;
        self.check_ranges()?;
        self.check_sense()
    }

    fn check_ranges(&self) -> Result<(), Violation> {
        const DAY: Span = Span::secs(24 * 3600);
        Violation::unless_within(&["shards"], self.shards.unwrap_or(1), 1..=MAX_SHARDS)?;
        Violation::unless_within(&["spin"], self.spin, Span::ZERO..=DAY)?;
        Violation::unless_within(&["socket_buffer"], self.socket_buffer, 64 << 10..=1 << 29)?;
        Violation::unless_within(&["ring_size"], self.ring_size, 4096..=1 << 30)?;
        Violation::unless_within(&["max_clients"], self.max_clients, 1..=1 << 20)?;
        Violation::unless_within(&["senders_per_client"], self.senders_per_client, 1..=1 << 22)?;
        Violation::unless_within(&["max_streams"], self.max_streams, 1..=MAX_STREAMS)?;
        Violation::unless_within(&["service_hold"], self.service_hold, Span::ZERO..=DAY)?;
        Violation::unless_within(&["drain_time"], self.drain_time, Span::ZERO..=DAY / 24)?;
        for (key, limit) in [
            (&["max_memory"], self.max_memory),
            (&["clients_per_user"], self.clients_per_user),
            (&["senders_per_user"], self.senders_per_user),
            (&["memory_per_user"], self.memory_per_user),
            (&["streams_per_user"], self.streams_per_user),
            (&["max_stored"], Some(self.max_stored)),
            (&["stored_per_user"], self.stored_per_user),
        ] {
            Violation::unless_within(key, limit.unwrap_or(1), 1..=isize::MAX as usize)?;
        }
        Ok(())
    }

    fn check_sense(&self) -> Result<(), Violation> {
        let broken = |settings, problem: String, fix: &str| {
            Err(Violation { settings, problem, fix: fix.into() })
        };
        if !self.ring_size.is_power_of_two() {
            let fix = format!("write {}", self.ring_size.next_power_of_two());
            return broken(
                &["ring_size"],
                format!("{} is not a power of two", self.ring_size),
                &fix,
            );
        }
        for (key, len, most) in [
            (&["listen"], self.listen.len(), MAX_ADDRESSES),
            (&["cpus"], self.cpus.len(), MAX_SHARDS),
        ] {
            if len > most {
                return broken(
                    key,
                    format!("the list has {len} items"),
                    &format!("give at most {most}"),
                );
            }
        }
        if let Some(open) =
            self.listen.iter().find(|address| !address.ip().is_loopback() && !self.reaches_out())
        {
            let problem =
                format!("{open} is not loopback, and with no key anyone could make calls");
            let fix = "give --key-file a key from `amo keygen`, or pass --insecure if you trust \
                       that network";
            return broken(&["listen"], problem, fix);
        }
        if self.backend == Backend::Xdp && self.xdp.interface.is_none() {
            let fix = "name it with --set xdp.interface=NAME; `ip address` lists them";
            return broken(&["backend"], "xdp works on one network interface".into(), fix);
        }
        if let Some(service) = rules::repeated(&self.rules) {
            return broken(&["rules"], format!("two rules are for {service:?}"), "merge them");
        }
        if self.params.admission == Admission::Clock && self.state_dir.is_none() {
            let problem = "\"clock\" admission keeps its `high` on disk".into();
            return broken(
                &["admission"],
                problem,
                "give a directory with --state-dir or state_dir",
            );
        }
        Ok(())
    }
}
