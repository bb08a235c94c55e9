//! The io_uring driver: a busy turn's sends and receives are one system call.
//!
//! No operation on a socket waits, so each is done when the call returns and none outlives its
//! buffer. Nor is a poll ever armed on one. That would cost every datagram several microseconds,
//! and keep a killed daemon's port bound until the kernel got round to ending its ring, which on a
//! busy host takes seconds.

use std::io;
use std::os::fd::RawFd;

use io_uring::types::Fd;
use io_uring::{EnterFlags, IoUring, opcode, squeue};

use super::Driver;
use crate::backend::message::Message;

const ENTRIES: u32 = 128;
/// Marks the completion of the doorbells' poll. Any other completion carries its message's index.
const DOORBELLS: u64 = u64::MAX;
/// Up to this many sends, and as many receives, are quicker as plain system calls: by a sixth of a
/// round trip between two namespaces.
const MAX_PLAIN_CALLS: usize = 2;

pub(super) struct Uring {
    ring: IoUring,
    /// Whether the doorbells are being polled.
    is_armed: bool,
}

impl Uring {
    /// The ring must be made on the thread that will use it.
    pub(super) fn new() -> io::Result<Self> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .build(ENTRIES)?;
        // A seccomp filter may let a ring be made, and not used.
        ring.submit()?;
        Ok(Self { ring, is_armed: false })
    }

    fn push(&mut self, entry: squeue::Entry) {
        // SAFETY: a poll holds no pointer, and `exchange` does not return before the operations
        // that do are complete.
        unsafe { self.ring.submission().push(&entry) }.expect("a turn's operations fit the queue");
    }
}

/// Ignores the errors that leave the ring as it was, so that the call can be made again.
fn ignore_transient(result: io::Result<usize>) -> io::Result<()> {
    match result.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::EINTR | libc::EBUSY | libc::EAGAIN | libc::ENOMEM)) => Ok(()),
        _ => result.map(drop),
    }
}

fn exchange_by_plain_calls(
    fds: &[RawFd],
    sends: &mut [Message],
    receives: &mut [Message],
    calls: &mut u64,
) {
    let mut call = |number, message: &mut Message| {
        *calls += 1;
        let (fd, header) = (fds[message.socket], &raw mut message.header);
        // SAFETY: the header points into its message and its buffer, which outlive the call.
        message.result = match unsafe { libc::syscall(number, fd, header, libc::MSG_DONTWAIT) } {
            ..0 => -io::Error::last_os_error().raw_os_error().unwrap_or(libc::EIO),
            len => len as i32,
        };
    };
    sends.iter_mut().for_each(|send| call(libc::SYS_sendmsg, send));
    let mut drained = None;
    for receive in receives {
        receive.result = -libc::EAGAIN;
        if drained != Some(receive.socket) {
            call(libc::SYS_recvmsg, receive);
            drained = (receive.result < 0).then_some(receive.socket);
        }
    }
}

impl Driver for Uring {
    fn name(&self) -> &'static str {
        "uring"
    }

    #[inline]
    fn may_have_rung(&mut self) -> bool {
        !self.is_armed || self.ring.submission().taskrun()
    }

    fn exchange(
        &mut self,
        fds: &[RawFd],
        sends: &mut [Message],
        receives: &mut [Message],
        calls: &mut u64,
    ) -> io::Result<bool> {
        if sends.len().max(receives.len()) <= MAX_PLAIN_CALLS && !self.may_have_rung() {
            exchange_by_plain_calls(fds, sends, receives, calls);
            return Ok(false);
        }
        const FLAGS: u32 = libc::MSG_DONTWAIT as u32;
        for (index, send) in sends.iter().enumerate() {
            let send = opcode::SendMsg::new(Fd(fds[send.socket]), &send.header).flags(FLAGS);
            self.push(send.build().user_data(index as u64));
        }
        for (index, receive) in (sends.len()..).zip(receives.iter_mut()) {
            let receive =
                opcode::RecvMsg::new(Fd(fds[receive.socket]), &mut receive.header).flags(FLAGS);
            self.push(receive.build().user_data(index as u64));
        }
        if !std::mem::replace(&mut self.is_armed, true) {
            let doorbells = opcode::PollAdd::new(Fd(fds[fds.len() - 1]), libc::POLLIN as u32);
            self.push(doorbells.build().user_data(DOORBELLS));
        }

        let mut outstanding = sends.len() + receives.len();
        loop {
            let queued = self.ring.submission().len() as u32;
            // SAFETY: there is no argument, and the queue holds what `push` put there.
            let entered = unsafe {
                self.ring.submitter().enter::<libc::sigset_t>(
                    queued,
                    0,
                    EnterFlags::GETEVENTS.bits(),
                    None,
                )
            };
            *calls += 1;
            ignore_transient(entered)?;
            for completion in self.ring.completion() {
                if completion.user_data() == DOORBELLS {
                    self.is_armed = false;
                    continue;
                }
                let index = completion.user_data() as usize;
                match index.checked_sub(sends.len()) {
                    None => sends[index].result = completion.result(),
                    Some(index) => receives[index].result = completion.result(),
                }
                outstanding -= 1;
            }
            if outstanding == 0 {
                return Ok(!self.is_armed);
            }
        }
    }
}
