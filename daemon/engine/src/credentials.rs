//! Who is at the other end of a Unix socket.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

/// The uid under which the daemon attaches to its own shards. The kernel gives it to no process.
pub const DAEMON_UID: u32 = u32::MAX;

/// Who a client is, as the kernel says.
#[derive(Clone, Debug)]
pub struct Credentials {
    /// The process. It is zero for one in a namespace that the daemon cannot see.
    pub pid: i32,
    /// The effective user.
    pub uid: u32,
    /// The primary group, and the supplementary ones.
    pub groups: Vec<u32>,
}

/// The credentials that the socket's peer had when it connected.
pub fn credentials_of(socket: &UnixStream) -> io::Result<Credentials> {
    let [pid, uid, gid] = socket_option(socket, libc::SO_PEERCRED)?[..] else {
        return Err(io::ErrorKind::InvalidData.into());
    };
    let mut groups = socket_option(socket, libc::SO_PEERGROUPS)?;
    groups.push(gid);
    Ok(Credentials { pid: pid as i32, uid, groups })
}

/// Reads a socket option that is made of any number of 32-bit words.
fn socket_option(socket: &UnixStream, name: libc::c_int) -> io::Result<Vec<u32>> {
    let mut words = vec![0u32; 16];
    loop {
        let mut len = size_of_val(&*words) as libc::socklen_t;
        let (fd, value) = (socket.as_raw_fd(), words.as_mut_ptr().cast());
        // SAFETY: the kernel writes at most `len` bytes to `value`.
        let result = unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, name, value, &mut len) };
        let error = io::Error::last_os_error();
        words.resize(len as usize / size_of::<u32>(), 0);
        match (result, error.raw_os_error()) {
            (0, _) => return Ok(words),
            (_, Some(libc::ERANGE)) => {}
            _ => return Err(error),
        }
    }
}
