//! The io_uring driver: a turn's sends and receives are one system call.
//!
//! No operation waits, so each is done when the call returns and none outlives its buffer. A poll
//! is armed only on a socket that has gone quiet, since one on a busy socket costs every datagram
//! several microseconds.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, opcode, squeue};

use super::message::Message;
use super::{Driver, Sources};

const ENTRIES: u32 = 128;
/// Marks a poll's completion. Any other carries the index of its message.
const POLL: u64 = 1 << 32;

pub(super) struct Uring {
    ring: IoUring,
    armed: Sources,
}

impl Uring {
    /// It must be made on the thread that will use it.
    pub(super) fn new() -> io::Result<Self> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_submit_all()
            .build(ENTRIES)?;
        // A seccomp filter may let a ring be made, and not used.
        ring.submit()?;
        Ok(Self { ring, armed: 0 })
    }

    fn push(&mut self, entry: squeue::Entry) {
        // SAFETY: a poll holds no pointer, and `exchange` does not return before the operations
        // that do are complete.
        unsafe { self.ring.submission().push(&entry) }.expect("a turn's operations fit the queue");
    }

    fn arm(&mut self, fds: &[RawFd], quiet: Sources) {
        for (index, &fd) in fds.iter().enumerate() {
            if (quiet & !self.armed) >> index & 1 != 0 {
                self.push(
                    opcode::PollAdd::new(Fd(fd), libc::POLLIN as u32)
                        .build()
                        .user_data(POLL | index as u64),
                );
            }
        }
        self.armed |= quiet;
    }

    /// Returns the sources that have become readable.
    fn reap(&mut self, mut done: impl FnMut(usize, i32)) -> Sources {
        let mut ready = 0;
        for completion in self.ring.completion() {
            match completion.user_data() {
                data if data & POLL != 0 => ready |= 1 << (data - POLL),
                index => done(index as usize, completion.result()),
            }
        }
        self.armed &= !ready;
        ready
    }
}

/// The errors that leave the ring as it was, so that the call can be made again.
fn tolerate(result: io::Result<usize>) -> io::Result<()> {
    match result.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::EINTR | libc::ETIME | libc::EBUSY | libc::EAGAIN | libc::ENOMEM)) => Ok(()),
        _ => result.map(drop),
    }
}

impl Driver for Uring {
    fn name(&self) -> &'static str {
        "uring"
    }

    fn exchange(
        &mut self,
        fds: &[RawFd],
        quiet: Sources,
        sends: &mut [Message],
        receives: &mut [Message],
    ) -> io::Result<Sources> {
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
        self.arm(fds, quiet);

        let (mut outstanding, mut ready) = (sends.len() + receives.len(), 0);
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
            tolerate(entered)?;
            ready |= self.reap(|index, result| {
                match index.checked_sub(sends.len()) {
                    None => sends[index].result = result,
                    Some(index) => receives[index].result = result,
                }
                outstanding -= 1;
            });
            if outstanding == 0 {
                return Ok(ready);
            }
        }
    }

    fn sleep(&mut self, fds: &[RawFd], timeout: Option<Duration>) -> io::Result<Sources> {
        self.arm(fds, (1 << fds.len()) - 1);
        let timeout = timeout.map(Timespec::from);
        let arguments = timeout.iter().fold(SubmitArgs::new(), SubmitArgs::timespec);
        let flags = match self.ring.params().is_feature_no_iowait() {
            true => EnterFlags::NO_IOWAIT,
            false => EnterFlags::empty(),
        };
        tolerate(self.ring.submitter().submit_with_args_and_flags(1, &arguments, flags))?;
        Ok(self.reap(|_, _| unreachable!("only polls outlive an exchange")))
    }
}
