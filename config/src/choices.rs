//! The settings whose value is one of a few names.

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

    /// The value's name in a config file.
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

    /// The value's name in a config file.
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

    /// The value's name in a config file.
    pub fn name(self) -> &'static str {
        ["text", "json"][self as usize]
    }
}
