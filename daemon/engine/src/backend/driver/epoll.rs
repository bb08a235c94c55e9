//! The driver for hosts that deny io_uring: `sendmmsg`, `recvmmsg`, and a poll of the doorbells.

use std::io;
use std::os::fd::RawFd;
use std::ptr;
use std::time::Duration;

use super::Driver;
use crate::backend::message::Message;
use crate::backend::wait;

#[derive(Default)]
pub(super) struct Epoll {
    headers: Vec<libc::mmsghdr>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Send,
    Receive,
}

impl Epoll {
    /// Does the operations of one socket.
    fn run(&mut self, fd: RawFd, direction: Direction, messages: &mut [Message], calls: &mut u64) {
        self.headers.clear();
        self.headers.extend(
            messages.iter().map(|message| libc::mmsghdr { msg_hdr: message.header, msg_len: 0 }),
        );
        messages.iter_mut().for_each(|message| message.result = -libc::EAGAIN);
        let mut next = 0;
        while next < messages.len() {
            let (headers, len) =
                (self.headers[next..].as_mut_ptr(), (messages.len() - next) as u32);
            // SAFETY: each header points into its message and its buffer, which outlive the call.
            let done = unsafe {
                match direction {
                    Direction::Send => libc::sendmmsg(fd, headers, len, libc::MSG_DONTWAIT as _),
                    Direction::Receive => {
                        libc::recvmmsg(fd, headers, len, libc::MSG_DONTWAIT as _, ptr::null_mut())
                    }
                }
            };
            *calls += 1;
            if done < 0 {
                messages[next].result =
                    -io::Error::last_os_error().raw_os_error().unwrap_or(libc::EIO);
            }
            for (message, header) in
                messages[next..].iter_mut().zip(&self.headers[next..]).take(done.max(0) as usize)
            {
                (message.header, message.result) = (header.msg_hdr, header.msg_len as i32);
            }
            if direction == Direction::Receive {
                return;
            }
            next += done.max(1) as usize;
        }
    }
}

impl Driver for Epoll {
    fn name(&self) -> &'static str {
        "epoll"
    }

    fn exchange(
        &mut self,
        fds: &[RawFd],
        sends: &mut [Message],
        receives: &mut [Message],
        calls: &mut u64,
    ) -> io::Result<bool> {
        for (direction, messages) in [(Direction::Send, sends), (Direction::Receive, receives)] {
            for run in messages.chunk_by_mut(|a, b| a.socket == b.socket) {
                self.run(fds[run[0].socket], direction, run, calls);
            }
        }
        *calls += 1;
        Ok(wait::readable(&fds[fds.len() - 1..], Some(Duration::ZERO))? != 0)
    }
}
