//! The attach protocol: one request and one reply on the daemon's Unix socket.
//!
//! Either is a version byte, a kind byte, a 32-bit length and a body. That frame is the same in
//! every version, so that two versions can always name each other.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};

use crate::{Geometry, VERSION};

const FRAME_HEADER_LEN: usize = 6;
/// The longest request, frame included.
pub const MAX_REQUEST: usize = 1024;
/// The longest reply, frame included.
pub const MAX_REPLY: usize = 16 << 20;
const MAX_DESCRIPTORS: usize = Geometry::MAX_CHANNELS as usize + 2;

/// What a client asks of the daemon.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// One channel, for senders.
    Send,
    /// A channel to every shard, for a listener on this service.
    Listen(String),
    /// The daemon's state.
    Status,
    /// Reload the configuration files, and use these keys, if any, in place of the systemd
    /// credential.
    Reload(String),
    /// One channel, for a durable stream's writer.
    Stream,
}

/// The daemon's answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// The request is granted. The memory's descriptor comes with it, then one doorbell for each
    /// channel. If a listener's last channel is for durable messages, the file for its
    /// [presence](crate::durable::presence) follows.
    Welcome {
        /// The memory's sizes.
        geometry: Geometry,
        /// The processors that the channels' shards are pinned to.
        cpus: Vec<u32>,
    },
    /// The request is refused.
    Refused {
        /// Whether asking again later may succeed.
        transient: bool,
        /// The cause and the fix.
        message: String,
    },
    /// This user may not do that. The text gives the cause and the fix.
    Denied(String),
    /// The daemon's state, or the result of a reload, as JSON.
    Status(String),
}

/// Why bytes are not a request or a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AttachError {
    /// The other side has this version.
    #[error("ring version {0} is not {VERSION}")]
    Version(u8),
    /// The bytes are not a valid frame or body.
    #[error("the message is malformed")]
    Malformed,
}

fn frame(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[VERSION, kind][..], &(body.len() as u32).to_le_bytes(), body].concat()
}

/// The kind and the body, once they have all arrived.
fn unframe(bytes: &[u8], limit: usize) -> Result<Option<(u8, &[u8])>, AttachError> {
    match *bytes {
        [version, ..] if version != VERSION => Err(AttachError::Version(version)),
        [_, kind, a, b, c, d, ref rest @ ..] => match u32::from_le_bytes([a, b, c, d]) as usize {
            len if len > limit - FRAME_HEADER_LEN => Err(AttachError::Malformed),
            len => Ok(rest.get(..len).map(|body| (kind, body))),
        },
        _ => Ok(None),
    }
}

fn text(bytes: &[u8]) -> Result<String, AttachError> {
    String::from_utf8(bytes.to_vec()).map_err(|_| AttachError::Malformed)
}

impl Request {
    /// Encodes it as one frame.
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Send => frame(1, &[]),
            Self::Listen(service) => frame(2, service.as_bytes()),
            Self::Status => frame(3, &[]),
            Self::Reload(keys) => frame(4, keys.as_bytes()),
            Self::Stream => frame(5, &[]),
        }
    }

    /// Decodes the bytes received so far. `None` means that the frame is not complete yet.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>, AttachError> {
        let Some((kind, body)) = unframe(bytes, MAX_REQUEST)? else { return Ok(None) };
        Ok(Some(match kind {
            1 => Self::Send,
            2 => Self::Listen(text(body)?),
            3 => Self::Status,
            4 => Self::Reload(text(body)?),
            5 => Self::Stream,
            _ => return Err(AttachError::Malformed),
        }))
    }
}

impl Reply {
    /// Encodes it as one frame.
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Welcome { geometry: g, cpus } => {
                let sizes = [g.channels, g.slots, g.ring_size, g.max_message, g.send_buffer];
                frame(
                    1,
                    &sizes
                        .iter()
                        .chain(cpus)
                        .flat_map(|word| word.to_le_bytes())
                        .collect::<Vec<_>>(),
                )
            }
            Self::Refused { transient, message } => {
                frame(2 + u8::from(*transient), message.as_bytes())
            }
            Self::Status(json) => frame(4, json.as_bytes()),
            Self::Denied(message) => frame(5, message.as_bytes()),
        }
    }

    /// Decodes the bytes received so far. `None` means that the frame is not complete yet.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>, AttachError> {
        let Some((kind, body)) = unframe(bytes, MAX_REPLY)? else { return Ok(None) };
        let words = || body.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
        Ok(Some(match kind {
            1 => match words().collect::<Vec<_>>()[..] {
                [channels, slots, ring_size, max_message, send_buffer, ref cpus @ ..] => {
                    let geometry =
                        Geometry { channels, slots, ring_size, max_message, send_buffer };
                    if !geometry.is_valid() {
                        return Err(AttachError::Malformed);
                    }
                    Self::Welcome { geometry, cpus: cpus.to_vec() }
                }
                _ => return Err(AttachError::Malformed),
            },
            2 | 3 => Self::Refused { transient: kind == 3, message: text(body)? },
            4 => Self::Status(text(body)?),
            5 => Self::Denied(text(body)?),
            _ => return Err(AttachError::Malformed),
        }))
    }
}

/// Sends what fits of `bytes` without blocking, with descriptors. Returns how much that was.
pub fn send(socket: impl AsFd, bytes: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() && !control.push(SendAncillaryMessage::ScmRights(descriptors)) {
        return Err(Errno::TOOMANYREFS.into());
    }
    let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
    Ok(net::sendmsg(socket, &[IoSlice::new(bytes)], &mut control, flags)?)
}

/// Appends what has arrived, without blocking. A closed socket is an error.
pub fn receive(
    socket: impl AsFd,
    bytes: &mut Vec<u8>,
    descriptors: &mut Vec<OwnedFd>,
) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let mut buffer = [0; 4096];
    let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
    let message = net::recvmsg(socket, &mut [IoSliceMut::new(&mut buffer)], &mut control, flags)?;
    for item in control.drain() {
        if let RecvAncillaryMessage::ScmRights(received) = item {
            descriptors.extend(received);
        }
    }
    if message.flags.contains(ReturnFlags::CTRUNC) {
        // The kernel drops the descriptors for which this process has no room.
        return Err(Errno::MFILE.into());
    }
    if message.bytes == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    bytes.extend_from_slice(&buffer[..message.bytes]);
    Ok(())
}
