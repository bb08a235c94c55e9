//! A session's connection to the daemon, which reconnects whenever the daemon restarts.

use std::os::fd::BorrowedFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use amo_ring::attach::Request;

use super::attachment::Attachment;
use super::request::{AttachFailure, PendingRequest, RETRY_PERIOD, Response, is_unreachable_path};
use super::sleep::Poller;
use crate::embedded_host::EmbeddedHost;
use crate::{Error, Options};

/// Owns the present [`Attachment`], if there is one, and otherwise the attempt to get the next.
/// The session makes it reconnect, and the role reaches the rings through it.
pub(crate) struct DaemonConnection {
    attachment: Option<Attachment>,
    generation: u64,
    /// When the last attachment was lost.
    lost_at: Instant,
    /// Why the last attempt to reconnect failed, if trying again will not help.
    fatal_error: Option<Error>,
    /// Since when the socket's path has been unusable, as when permission is denied.
    unreachable_since: Option<Instant>,
    is_closing: bool,
    pending_request: Option<PendingRequest>,
    retry_at: Instant,
    path: PathBuf,
    request: Request,
}

impl DaemonConnection {
    /// Starts from the daemon's `response` to `request`, which is repeated to each later daemon.
    pub(super) fn new(response: Response, request: Request) -> Result<Self, Error> {
        let (now, path) = (Instant::now(), response.path.clone());
        Ok(Self {
            attachment: Some(Attachment::new(response)?),
            generation: 0,
            lost_at: now,
            fatal_error: None,
            unreachable_since: None,
            is_closing: false,
            pending_request: None,
            retry_at: now,
            path,
            request,
        })
    }

    #[inline]
    pub(crate) fn is_attached(&self) -> bool {
        self.attachment.is_some()
    }

    #[inline]
    pub(crate) fn attachment(&self) -> Option<&Attachment> {
        self.attachment.as_ref()
    }

    #[inline]
    pub(crate) fn attachment_mut(&mut self) -> Option<&mut Attachment> {
        self.attachment.as_mut()
    }

    /// How many attachments have been lost. It tells what came through an old one from what came
    /// through the present one.
    #[inline]
    pub(crate) fn generation(&self) -> u64 {
        self.generation
    }

    /// The attachment of that generation, unless it has been lost.
    #[inline]
    pub(crate) fn attachment_of(&mut self, generation: u64) -> Option<&mut Attachment> {
        self.attachment.as_mut().filter(|_| self.generation == generation)
    }

    /// Publishes what has been written and released, and wakes the daemon if it sleeps.
    #[inline]
    pub(crate) fn flush(&mut self) {
        if let Some(attachment) = &mut self.attachment {
            attachment.flush();
        }
    }

    /// Why reconnecting has failed, if trying again will not help.
    pub(crate) fn take_fatal_error(&mut self) -> Option<Error> {
        self.fatal_error.take()
    }

    /// The daemon's ring version, if reconnecting has failed because it is not this library's.
    #[inline]
    pub(crate) fn mismatched_version(&self) -> Option<u8> {
        match self.fatal_error {
            Some(Error::Version(version)) => Some(version),
            _ => None,
        }
    }

    /// Whether there is no attachment, and has been none for at least `time`.
    #[inline]
    pub(crate) fn has_been_down_for(&self, time: Duration) -> bool {
        self.attachment.is_none() && self.lost_at.elapsed() >= time
    }

    /// Whether there is no attachment, and it is no longer worth waiting for one.
    pub(crate) fn has_given_up(&self, wait_for_restart: Duration) -> bool {
        (self.attachment.is_none() && self.is_closing) || self.has_been_down_for(wait_for_restart)
    }

    /// Whether [`stop_reconnecting`](Self::stop_reconnecting) has been called.
    #[inline]
    pub(crate) fn is_closing(&self) -> bool {
        self.is_closing
    }

    /// Withdraws any request for a new attachment, and makes no more. The present one stays.
    pub(crate) fn stop_reconnecting(&mut self) {
        (self.is_closing, self.pending_request) = (true, None);
    }

    /// Closes the present attachment, and asks for no other.
    pub(crate) fn close(&mut self) {
        self.stop_reconnecting();
        self.attachment = None;
    }

    /// The present attachment's doorbells.
    pub(super) fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.attachment.iter().flat_map(|attachment| attachment.doorbells().descriptors())
    }

    /// Whether the attachment is missing or lost. It checks on the daemon if that is due.
    #[inline]
    pub(super) fn poll_is_broken(&mut self) -> bool {
        self.attachment.as_mut().is_none_or(|attachment| {
            attachment.check_alive_if_due();
            attachment.is_lost()
        })
    }

    /// Takes the attachment away, if the daemon has hung up.
    pub(super) fn take_lost(&mut self, poller: Option<&Poller>) -> Option<Attachment> {
        self.attachment.as_ref().filter(|attachment| attachment.is_lost())?;
        if let Some(poller) = poller {
            self.descriptors().for_each(|fd| poller.remove(fd));
            poller.set_timer(Some(Duration::ZERO));
        }
        self.generation += 1;
        (self.lost_at, self.retry_at) = (Instant::now(), Instant::now());
        self.attachment.take()
    }

    /// When to call [`reconnect`](Self::reconnect) next.
    pub(super) fn retry_at(&self) -> Option<Instant> {
        (self.attachment.is_none() && !self.is_closing).then_some(self.retry_at)
    }

    /// Takes one step towards a new attachment, without blocking. Returns whether that has given
    /// an attachment or a fatal error.
    pub(super) fn reconnect(&mut self, poller: Option<&Poller>, options: &Options) -> bool {
        let now = Instant::now();
        if now < self.retry_at || self.is_closing {
            return false;
        }
        // Retry quickly at first, for a planned restart, and less often while the daemon stays away.
        let backoff = ((now - self.lost_at) / 50).clamp(RETRY_PERIOD, 10 * RETRY_PERIOD);
        match self.try_attach(options.host.as_deref()) {
            Ok(None) => self.retry_at = now + backoff / 10,
            Ok(Some(attachment)) => {
                (self.attachment, self.pending_request, self.fatal_error) =
                    (Some(attachment), None, None);
                self.unreachable_since = None;
                if let Some(poller) = poller {
                    let watched = self.descriptors().try_for_each(|fd| poller.add(fd));
                    self.fatal_error = watched.err().map(Error::from);
                    poller.set_timer(Some(Duration::ZERO));
                }
            }
            Err(AttachFailure { error, transient }) => {
                (self.pending_request, self.retry_at) = (None, now + backoff);
                // A daemon that is starting may deny users for a moment, so an unusable path is
                // fatal only once it has lasted.
                let since = self.unreachable_since.unwrap_or(now);
                self.unreachable_since = is_unreachable_path(&error).then_some(since);
                let stays_unreachable =
                    self.unreachable_since.is_some() && now - since >= options.wait_for_restart;
                self.fatal_error = (!transient || stays_unreachable).then_some(error);
            }
        }
        self.attachment.is_some() || self.fatal_error.is_some()
    }

    /// Sends the request, or looks for its response. `None` means that the response has not come.
    fn try_attach(
        &mut self,
        host: Option<&dyn EmbeddedHost>,
    ) -> Result<Option<Attachment>, AttachFailure> {
        if let Some(host) = host {
            return Ok(Some(Attachment::new(Response::from_host(host, &self.request)?)?));
        }
        let pending = match &mut self.pending_request {
            Some(pending) => pending,
            none => {
                none.insert(PendingRequest::start(std::slice::from_ref(&self.path), &self.request)?)
            }
        };
        Ok(pending.poll_response()?.map(Attachment::new).transpose()?)
    }
}
