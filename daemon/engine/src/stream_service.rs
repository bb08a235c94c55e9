//! The seam at which durable streams register with a node. The engine knows no more of them.

use std::io;
use std::os::fd::OwnedFd;

use amo_status::Status;

use crate::grant::ClientChannel;

/// Serves one more channel of each listener, and the only channel of a stream's writer.
pub trait StreamService: Send + Sync {
    /// Takes over a channel. The channel is a listener's if its grant names a service.
    fn attach(&self, channel: ClientChannel);

    /// Opens the file in which a listener of this user shows that it is alive.
    fn presence_file(&self, uid: u32) -> io::Result<OwnedFd>;

    /// A reload has replaced the node's policy.
    fn policy_changed(&self);

    /// Adds the streams and their counters to `status`.
    fn report(&self, status: &mut Status);
}
