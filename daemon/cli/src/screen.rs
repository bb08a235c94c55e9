//! The whole terminal, for `amo top`. It is given back as it was, however the command ends.

use std::io::{self, IsTerminal, Read, Write};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGWINCH};
use signal_hook::low_level::emulate_default_handler;

use super::signals;

/// Switch to the alternate screen, with no cursor and no wrapping of long lines, and back.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";

struct State {
    /// The keyboard's settings as they were, if standard input is one.
    keyboard: Option<Termios>,
    frame: String,
}

/// Owns the terminal while it lasts. The main thread draws, and two others watch keys and signals.
pub(super) struct Screen(Arc<Mutex<State>>);

impl Screen {
    /// `None` unless standard output is a terminal that can be drawn on.
    pub(super) fn take() -> io::Result<Option<Self>> {
        if !io::stdout().is_terminal() || std::env::var_os("TERM").is_some_and(|it| it == "dumb") {
            return Ok(None);
        }
        let keyboard = termios::tcgetattr(io::stdin()).ok();
        let has_keyboard = keyboard.is_some();
        let this = Self(Arc::new(Mutex::new(State { keyboard, frame: String::new() })));
        let state = this.0.clone();
        let caught = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGWINCH];
        signals::on(&caught, move |signal| state.lock().handle_signal(signal))?;
        this.0.lock().enter()?;
        if has_keyboard {
            let state = this.0.clone();
            std::thread::Builder::new().spawn(move || await_quit(&state))?;
        }
        Ok(Some(this))
    }

    pub(super) fn height(&self) -> usize {
        height()
    }

    pub(super) fn show(&self, frame: String) -> io::Result<()> {
        let mut state = self.0.lock();
        state.frame = frame;
        state.draw()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        self.0.lock().leave();
    }
}

fn height() -> usize {
    termios::tcgetwinsize(io::stdout())
        .map(|size| size.ws_row)
        .ok()
        .filter(|&rows| rows > 0)
        .unwrap_or(24)
        .into()
}

fn await_quit(state: &Mutex<State>) {
    if io::stdin().lock().bytes().map_while(Result::ok).any(|key| b"qQ".contains(&key)) {
        let state = state.lock();
        state.leave();
        std::process::exit(0);
    }
}

fn write(text: &str) -> io::Result<()> {
    io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush())
}

impl State {
    fn enter(&self) -> io::Result<()> {
        if let Some(mut keyboard) = self.keyboard.clone() {
            keyboard.local_modes -= LocalModes::ICANON | LocalModes::ECHO;
            keyboard.special_codes[SpecialCodeIndex::VMIN] = 1;
            keyboard.special_codes[SpecialCodeIndex::VTIME] = 0;
            termios::tcsetattr(io::stdin(), OptionalActions::Now, &keyboard)?;
        }
        write(ENTER)
    }

    fn leave(&self) {
        if let Some(keyboard) = &self.keyboard {
            let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, keyboard);
        }
        let _ = write(LEAVE);
    }

    /// Writes over the last frame, since clearing it first would flicker.
    fn draw(&self) -> io::Result<()> {
        let lines: Vec<_> = self.frame.lines().take(height()).collect();
        write(&format!("\x1b[H{}\x1b[J", lines.join("\x1b[K\r\n")))
    }

    fn handle_signal(&self, signal: i32) {
        if signal != SIGWINCH {
            self.leave();
            // Only after Ctrl-Z does this return.
            let _ = emulate_default_handler(signal);
            let _ = self.enter();
        }
        let _ = self.draw();
    }
}
