//! A session's tie to the daemon, which it makes again whenever it breaks.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amo_ring::attach::{Reply, Request};
use amo_ring::{Doorbell, Memory, RingPair, RingWatcher, Side};

use super::asking::{Answer, Asking, RETRY, Setback, is_unreachable_path, nonsense};
use super::fork::CloseOnFork;
use super::sleep::{Poller, coarse_now};
use crate::host::EmbeddedHost;
use crate::{Error, Options};

/// How often a session that never sleeps checks that the daemon lives.
const CHECK: Duration = Duration::from_millis(20);

/// An attachment's doorbells, which stay open for as long as anyone has this. The daemon takes
/// their closing to mean that the cursors are final, so a thread that reads a ring without the
/// session's lock must hold them.
#[derive(Clone)]
pub(crate) struct Bells {
    pub(super) doorbells: Vec<Arc<CloseOnFork<Doorbell>>>,
    pub(super) cpus: Vec<u32>,
}

/// The channels to one run of the daemon.
pub(crate) struct Attachment {
    pub(crate) channels: Vec<RingPair>,
    pub(crate) memory: Arc<Memory>,
    /// Comes with a listener's channel for durable messages, which is its last.
    pub(crate) presence: Option<CloseOnFork<OwnedFd>>,
    pub(crate) bells: Arc<Bells>,
    /// Out on loan while a thread waits.
    pub(super) watchers: Vec<RingWatcher>,
    /// The daemon has hung up on one of the channels. It may still be serving the others.
    pub(super) lost: bool,
    checked: Duration,
}

impl Attachment {
    fn new(answer: Answer) -> Result<Self, Setback> {
        let mut descriptors = answer.descriptors.into_iter();
        let (Reply::Welcome { geometry, cpus }, Some(file)) = (answer.reply, descriptors.next())
        else {
            return Err(nonsense().into());
        };
        let has_more = descriptors.len() > geometry.channels as usize;
        let presence = has_more.then(|| descriptors.next_back()).flatten();
        if descriptors.len() != geometry.channels as usize {
            return Err(nonsense().into());
        }
        let memory = Arc::new(Memory::map(&*file, geometry)?);
        let rings = |channel| RingPair::new(memory.clone(), channel, Side::Client);
        let channels: Vec<_> = (0..descriptors.len()).map(rings).collect();
        let doorbells = descriptors.map(|it| Arc::new(it.into())).collect();
        let watchers = channels.iter().map(RingPair::watcher).collect();
        let bells = Arc::new(Bells { doorbells, cpus });
        Ok(Self { channels, memory, presence, bells, watchers, lost: false, checked: coarse_now() })
    }

    /// Publishes what has been written and released, and wakes the daemon if it sleeps.
    #[inline]
    pub(crate) fn flush(&mut self) {
        for (rings, doorbell) in self.channels.iter_mut().zip(&self.bells.doorbells) {
            if rings.flush() {
                self.lost |= doorbell.ring().is_err();
            }
        }
    }

    /// Closes the last channel, and keeps the others.
    pub(crate) fn close_last_channel(&mut self) {
        self.channels.pop();
        Arc::make_mut(&mut self.bells).doorbells.pop();
    }

    pub(super) fn check(&mut self) {
        self.lost |= self.bells.doorbells.iter().any(|doorbell| doorbell.check_alive().is_err());
    }

    #[inline]
    pub(super) fn check_now_and_then(&mut self) {
        let now = coarse_now();
        if now - self.checked >= CHECK {
            self.checked = now;
            self.check();
        }
    }

    /// Clears the rings that have come. A hang-up behind one leaves its doorbell readable.
    pub(super) fn answer(&mut self) {
        self.checked = coarse_now();
        self.lost |= self.bells.doorbells.iter().any(|doorbell| doorbell.clear().is_err());
    }
}

pub(crate) struct Tie {
    pub(crate) attachment: Option<Attachment>,
    /// Counts attachments, so that nothing of an old one is taken for a new one's.
    pub(crate) generation: u64,
    /// When the last attachment broke.
    pub(crate) broken_at: Instant,
    /// A refusal that asking again will not change.
    pub(crate) refusal: Option<Error>,
    /// Since when the socket's path has been at fault.
    shut_out_at: Option<Instant>,
    /// No new attachment is wanted.
    is_ending: bool,
    asking: Option<Asking>,
    retry_at: Instant,
    path: PathBuf,
    request: Request,
}

impl Tie {
    pub(super) fn new(answer: Answer, request: Request) -> Result<Self, Error> {
        let (now, path) = (Instant::now(), answer.path.clone());
        let attachment = Some(Attachment::new(answer).map_err(|setback| setback.error)?);
        Ok(Self {
            attachment,
            generation: 0,
            broken_at: now,
            refusal: None,
            shut_out_at: None,
            is_ending: false,
            asking: None,
            retry_at: now,
            path,
            request,
        })
    }

    pub(crate) fn is_ending(&self) -> bool {
        self.is_ending
    }

    /// Withdraws any request for a new attachment, and makes no more.
    pub(crate) fn end(&mut self) {
        (self.is_ending, self.asking) = (true, None);
    }

    pub(super) fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.attachment.iter().flat_map(|it| &it.bells.doorbells).map(|it| it.as_fd())
    }

    /// Takes the attachment away, if the daemon has hung up.
    pub(super) fn take_lost(&mut self, poller: Option<&Poller>) -> Option<Attachment> {
        self.attachment.as_ref().filter(|attachment| attachment.lost)?;
        if let Some(poller) = poller {
            self.descriptors().for_each(|fd| poller.remove(fd));
            poller.set_timer(Some(Duration::ZERO));
        }
        self.generation += 1;
        (self.broken_at, self.retry_at) = (Instant::now(), Instant::now());
        self.attachment.take()
    }

    /// When to call [`Tie::mend`] next.
    pub(super) fn retry_at(&self) -> Option<Instant> {
        (self.attachment.is_none() && !self.is_ending).then_some(self.retry_at)
    }

    /// Whether it is broken, and will stay so or has been for longer than `patience`.
    pub(crate) fn is_given_up(&self, patience: Duration) -> bool {
        self.attachment.is_none() && (self.is_ending || self.broken_at.elapsed() >= patience)
    }

    /// Takes one step towards a new attachment, without blocking. Returns whether that has given
    /// an attachment or a refusal.
    pub(super) fn mend(&mut self, poller: Option<&Poller>, options: &Options) -> bool {
        let now = Instant::now();
        if now < self.retry_at || self.is_ending {
            return false;
        }
        // Quick at first, for a planned restart; a daemon that stays away costs next to nothing.
        let pause = ((now - self.broken_at) / 50).clamp(RETRY, 10 * RETRY);
        match self.step(options.host.as_deref()) {
            Ok(None) => self.retry_at = now + pause / 10,
            Ok(Some(attachment)) => {
                (self.attachment, self.asking, self.refusal) = (Some(attachment), None, None);
                self.shut_out_at = None;
                if let Some(poller) = poller {
                    let watched = self.descriptors().try_for_each(|fd| poller.add(fd));
                    self.refusal = watched.err().map(Error::from);
                    poller.set_timer(Some(Duration::ZERO));
                }
            }
            Err(Setback { error, transient }) => {
                (self.asking, self.retry_at) = (None, now + pause);
                // A daemon that is starting may shut users out for a moment.
                let since = self.shut_out_at.unwrap_or(now);
                self.shut_out_at = is_unreachable_path(&error).then_some(since);
                let is_shut_out =
                    self.shut_out_at.is_some() && now - since >= options.wait_for_restart;
                self.refusal = (!transient || is_shut_out).then_some(error);
            }
        }
        self.attachment.is_some() || self.refusal.is_some()
    }

    fn step(&mut self, host: Option<&dyn EmbeddedHost>) -> Result<Option<Attachment>, Setback> {
        if let Some(host) = host {
            return Attachment::new(Answer::from_host(host, &self.request)?).map(Some);
        }
        let asking = match &mut self.asking {
            Some(asking) => asking,
            none => none.insert(Asking::start(std::slice::from_ref(&self.path), &self.request)?),
        };
        asking.finish()?.map(Attachment::new).transpose()
    }
}
