//! How a command is told to end: by a signal, or by the reader of its output going away.

use std::io;
use std::mem::MaybeUninit;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FileType, fstat};
use signal_hook::iterator::Signals;

/// Runs `handler` on a thread of its own at each of these signals. A signal that the parent has
/// set to be ignored, as `nohup` and a script's `&` do, stays ignored.
pub(super) fn on(signals: &[i32], handler: impl Fn(i32) + Send + 'static) -> io::Result<()> {
    let mut signals = Signals::new(signals.iter().filter(|&&signal| !is_ignored(signal)))?;
    std::thread::Builder::new().spawn(move || signals.forever().for_each(handler)).map(drop)
}

fn is_ignored(signal: i32) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: with no new action the call only fills `action`, for which zeros are valid too.
    unsafe {
        libc::sigaction(signal, std::ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}

/// Writes a short line to standard error, unless that would have to wait.
pub(super) fn write_without_blocking(line: &str) {
    let stderr = io::stderr();
    let mut ready = [PollFd::new(&stderr, PollFlags::OUT)];
    if poll(&mut ready, Some(&Timespec::default())) == Ok(1) {
        let _ = rustix::io::write(&stderr, line.as_bytes());
    }
}

/// Runs `handler` on a thread of its own, if standard output is a pipe and its reader leaves.
pub(super) fn on_closed_pipe(handler: impl FnOnce() + Send + 'static) -> io::Result<()> {
    if FileType::from_raw_mode(fstat(io::stdout())?.st_mode) != FileType::Fifo {
        return Ok(());
    }
    let watch = || {
        let stdout = io::stdout();
        let mut pipe = [PollFd::new(&stdout, PollFlags::empty())];
        if rustix::io::retry_on_intr(|| poll(&mut pipe, None)).is_ok() {
            handler();
        }
    };
    std::thread::Builder::new().spawn(watch).map(drop)
}
