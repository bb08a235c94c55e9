//! The settings of the xdp backend.

/// The settings of the xdp backend. They have no effect unless the backend is
/// [`Xdp`](crate::Backend::Xdp).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Xdp {
    /// The network interface whose stack is bypassed.
    pub interface: Option<String>,
    /// How frames get from the interface's driver to the daemon.
    pub mode: XdpMode,
}

/// How the XDP program is attached. If the interface cannot use the chosen mode, the daemon does
/// not start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum XdpMode {
    /// The first of the other modes that is safe and works.
    #[default]
    Auto,
    /// The driver runs the program, and the card reads and writes the daemon's memory.
    ZeroCopy,
    /// The driver runs the program, and frames are copied.
    Copy,
    /// The kernel runs the program once the driver is done, and frames are copied.
    Generic,
}

impl XdpMode {
    pub(crate) const ALL: [Self; 4] = [Self::Auto, Self::ZeroCopy, Self::Copy, Self::Generic];

    /// The mode's name in a config file.
    pub fn name(self) -> &'static str {
        ["auto", "zero-copy", "copy", "generic"][self as usize]
    }
}
