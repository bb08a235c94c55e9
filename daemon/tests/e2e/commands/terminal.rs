//! A command on a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::FromRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::fs::{Mode, OFlags};
use rustix::termios::{LocalModes, tcgetattr};

use crate::bed::*;

pub(crate) struct Terminal {
    pub(crate) process: Process,
    keyboard: File,
    /// What it has shown, and has not been waited for.
    shown: Vec<u8>,
}

impl Terminal {
    pub(crate) fn run(mut command: Command) -> Self {
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let keyboard = rustix::fs::open("/dev/ptmx", flags | OFlags::NONBLOCK, Mode::empty());
        let keyboard = File::from(keyboard.unwrap());
        let fd = std::os::fd::AsRawFd::as_raw_fd(&keyboard);
        // SAFETY: neither call takes a pointer, and the second gives a new descriptor.
        let screen = unsafe {
            assert_eq!(libc::unlockpt(fd), 0);
            File::from_raw_fd(libc::ioctl(fd, libc::TIOCGPTPEER, flags.bits()))
        };
        let copy = || screen.try_clone().unwrap();
        command.stdin(copy()).stdout(copy()).stderr(copy());
        command.env("TERM", "xterm").env_remove("NO_COLOR");
        let control = || {
            rustix::process::setsid()?;
            Ok(rustix::process::ioctl_tiocsctty(std::io::stdin())?)
        };
        // SAFETY: the closure makes two system calls, which are safe between fork and exec.
        unsafe { command.pre_exec(control) };
        Self {
            process: Process::spawn(interruptible(&mut command)).unwrap(),
            keyboard,
            shown: Vec::new(),
        }
    }

    /// Waits until it shows `text`, after whatever was last waited for.
    #[track_caller]
    pub(crate) fn await_text(&mut self, text: &str) {
        until(&format!("it shows {text:?}"), || {
            let _ = self.keyboard.read_to_end(&mut self.shown);
            let place = self.shown.windows(text.len()).position(|it| it == text.as_bytes());
            place.map(|place| self.shown.drain(..place + text.len())).is_some()
        });
    }

    pub(crate) fn press(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    pub(crate) fn echoes(&self) -> bool {
        tcgetattr(&self.keyboard)
            .unwrap()
            .local_modes
            .contains(LocalModes::ECHO | LocalModes::ICANON)
    }
}

/// Has SIGINT end it, even if the tests were started with that ignored.
pub(crate) fn interruptible(command: &mut Command) -> &mut Command {
    // SAFETY: the closure makes one system call, which is safe between fork and exec.
    unsafe {
        command.pre_exec(|| {
            libc::signal(libc::SIGINT, libc::SIG_DFL);
            Ok(())
        })
    }
}
