//! Every setting. `docs/reference/configuration.md` describes them.

use std::net::SocketAddr;
use std::path::PathBuf;

use amo_proto::{Admission, Params, Span, Violation};
use toml::Value;

use crate::rules::{self, Rule};
use crate::values::{ByteSize, FileMode, Format, Standard};
use crate::{Backend, LogFormat, LogLevel, Xdp};

const MAX_SHARDS: usize = 128;
const MAX_STREAMS: usize = 1 << 16;
const MAX_ADDRESSES: usize = 16;

/// The daemon's settings. A [`Loader`](crate::Loader) builds them, or an embedded node's owner sets
/// the fields. For a setting that is unset or empty, the daemon chooses a value to suit the host.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The UDP addresses to listen on and send from.
    pub listen: Vec<SocketAddr>,
    /// The Unix socket at which clients attach.
    pub socket: Option<PathBuf>,
    /// The socket's file mode.
    pub socket_mode: Option<u32>,
    /// The socket's group, by name or number.
    pub socket_group: Option<String>,
    /// Where the node id and durable streams are kept.
    pub state_dir: Option<PathBuf>,
    /// The file of cluster keys. With one, every link is encrypted.
    pub key_file: Option<PathBuf>,
    /// Whether to talk beyond loopback with no key.
    pub insecure: bool,
    /// How many shards to run.
    pub shards: Option<usize>,
    /// The processors to pin the shards to, in turn.
    pub cpus: Vec<usize>,
    /// How datagrams reach the kernel.
    pub backend: Backend,
    /// The settings of the xdp backend.
    pub xdp: Xdp,
    /// How long an idle shard spins before it sleeps.
    pub spin: Span,
    /// The lowest level of event that is logged.
    pub log: LogLevel,
    /// The format of the log's lines.
    pub log_format: LogFormat,
    /// The TCP address at which to serve metrics.
    pub metrics: Option<SocketAddr>,
    /// The size requested for each UDP socket's buffers.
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
    /// How many outgoing durable streams there may be, and how many incoming ones.
    pub max_streams: usize,
    /// How many outgoing streams one user may have.
    pub streams_per_user: Option<usize>,
    /// How many bytes of durable messages and replies may be stored.
    pub max_stored: usize,
    /// One user's share of `max_stored`.
    pub stored_per_user: Option<usize>,
    /// How long after a restart a service is kept for the user who was listening on it.
    pub service_hold: Span,
    /// The longest that a shutdown waits for the messages in flight to settle.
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

/// Defines the list of keys, and the parsing and printing of each, from a table of `key: Format`.
macro_rules! keys {
    (daemon { $($field:ident $(.$part:ident)?: $field_format:ident,)* } protocol { $($param:ident: $param_format:ident,)* }) => {
        impl Config {
            /// The name of every setting.
            pub const KEYS: &[&str] = &[$(concat!(stringify!($field) $(, ".", stringify!($part))?),)* $(stringify!($param),)*];

            /// Parses and stores one setting. Returns `None` if there is no such key.
            pub(crate) fn set(&mut self, key: &str, value: &Value) -> Option<Result<(), String>> {
                Some(match key {
                    $(concat!(stringify!($field) $(, ".", stringify!($part))?) => {
                        $field_format::parse(value).map(|it| self.$field $(.$part)? = it)
                    })*
                    $(stringify!($param) => $param_format::parse(value).map(|it| self.params.$param = it),)*
                    _ => return None,
                })
            }

            fn values(&self) -> Vec<Option<Value>> {
                vec![$($field_format::to_toml(&self.$field $(.$part)?),)* $($param_format::to_toml(&self.params.$param),)*]
            }
        }
    };
}

keys! {
    daemon {
        listen: Standard,
        socket: Standard,
        socket_mode: FileMode,
        socket_group: Standard,
        state_dir: Standard,
        key_file: Standard,
        insecure: Standard,
        shards: Standard,
        cpus: Standard,
        backend: Standard,
        xdp.interface: Standard,
        xdp.mode: Standard,
        spin: Standard,
        log: Standard,
        log_format: Standard,
        metrics: Standard,
        socket_buffer: ByteSize,
        ring_size: ByteSize,
        max_clients: Standard,
        senders_per_client: Standard,
        max_memory: ByteSize,
        clients_per_user: Standard,
        senders_per_user: Standard,
        memory_per_user: ByteSize,
        max_streams: Standard,
        streams_per_user: Standard,
        max_stored: ByteSize,
        stored_per_user: ByteSize,
        service_hold: Standard,
        drain_time: Standard,
        rules: Standard,
    }
    protocol {
        admission: Standard,
        trust_packet_lifetime: Standard,
        incarnation_modulus: Standard,
        incarnation_interval: Standard,
        guard: Standard,
        sequence_modulus: Standard,
        window: Standard,
        segment_interval: Standard,
        packet_lifetime: Standard,
        wait: Standard,
        cache_age: Standard,
        reply_time: Standard,
        initial_rtt: Standard,
        drift_ppm: Standard,
        startup_grace: Standard,
        clock_skew: Standard,
        clock_delay: Standard,
        clock_lead: Standard,
        datagram_size: ByteSize,
        ecn: Standard,
        rekey_after: Standard,
        handshake_rate: Standard,
        max_message: ByteSize,
        send_buffer: ByteSize,
        receive_buffer: ByteSize,
        reply_buffer: ByteSize,
        max_unsettled: Standard,
        max_senders: Standard,
        max_connections: Standard,
        max_links: Standard,
        cache_entries: Standard,
        spare_ids: Standard,
    }
}

impl Config {
    /// Prints every setting as a config file, which loads as an equal `Config`.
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

    /// Whether the daemon may listen on, and send to, addresses other than loopback.
    pub fn reaches_out(&self) -> bool {
        self.key_file.is_some() || self.insecure
    }

    /// Checks that each setting is in its range, and that the settings agree with one another.
    pub fn check(&self) -> Result<(), Violation> {
        self.params.check()?;
        self.check_ranges()?;
        self.check_consistency()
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

    fn check_consistency(&self) -> Result<(), Violation> {
        let violation = |settings, problem: String, fix: &str| {
            Err(Violation { settings, problem, fix: fix.into() })
        };
        if !self.ring_size.is_power_of_two() {
            let fix = format!("write {}", self.ring_size.next_power_of_two());
            return violation(
                &["ring_size"],
                format!("{} is not a power of two", self.ring_size),
                &fix,
            );
        }
        for (key, len, max) in [
            (&["listen"], self.listen.len(), MAX_ADDRESSES),
            (&["cpus"], self.cpus.len(), MAX_SHARDS),
        ] {
            if len > max {
                return violation(
                    key,
                    format!("the list has {len} items"),
                    &format!("give at most {max}"),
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
            return violation(&["listen"], problem, fix);
        }
        if self.backend == Backend::Xdp && self.xdp.interface.is_none() {
            let fix = "name it with --set xdp.interface=NAME; `ip address` lists them";
            return violation(&["backend"], "xdp works on one network interface".into(), fix);
        }
        if let Some(service) = rules::duplicate_service(&self.rules) {
            return violation(&["rules"], format!("two rules are for {service:?}"), "merge them");
        }
        if self.params.admission == Admission::Clock && self.state_dir.is_none() {
            let problem = "\"clock\" admission keeps its `high` on disk".into();
            return violation(
                &["admission"],
                problem,
                "give a directory with --state-dir or state_dir",
            );
        }
        Ok(())
    }
}
