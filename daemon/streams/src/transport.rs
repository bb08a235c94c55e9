//! The ordinary calls by which streams travel, through the thread's own client and listener.

use std::collections::{BTreeMap, VecDeque};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use amo::driven::Driver;
use amo::host::{EmbeddedHost, OwnerProcess};
use amo::{Client, Listener, Outcome, Pending, Reason, Receipt, Sender};
use amo_engine::attach::AttachHandler;
use amo_engine::credentials::{Credentials, DAEMON_UID};
use amo_engine::node::Node;
use amo_proto::Full;
use amo_proto::durable::{CallId, SERVICE, Source, StoreError, StreamId};
use amo_ring::attach::{Reply, Request};
use anyhow::{Context, Result};
use parking_lot::Mutex;
use slab::Slab;

/// How many bytes of requests one turn takes.
const MAX_REQUEST_BYTES_PER_TURN: usize = 4 << 20;

/// Attaches the thread to the shards, with no socket.
struct InProcessHost {
    node: Arc<Node>,
    handler: Mutex<AttachHandler>,
}

impl EmbeddedHost for InProcessHost {
    fn owner(&self) -> OwnerProcess {
        OwnerProcess::current()
    }

    fn handle_request(&self, request: &Request) -> (Reply, Vec<OwnedFd>) {
        let credentials = Credentials { pid: 0, uid: DAEMON_UID, groups: Vec::new() };
        let service = (*request != Request::Send).then(|| SERVICE.into());
        self.handler.lock().attach(&self.node, &credentials, service).into_parts()
    }

    fn is_shard_thread(&self) -> bool {
        false
    }

    fn step(&self, _: Option<Instant>) {}
}

impl fmt::Debug for InProcessHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("streams")
    }
}

/// Owns the thread's attachments to the shards, and every call that is open in either direction.
/// The worker reads requests and responses from it, and the protocol's output goes to it.
pub(crate) struct StreamTransport {
    node: Arc<Node>,
    client: Client,
    listener: Listener,
    senders: BTreeMap<StreamId, Sender>,
    /// Each stream's calls that have no result yet, oldest first. No queue is empty.
    calls: BTreeMap<StreamId, VecDeque<Pending<Vec<u8>>>>,
    /// The streams whose last call found no room.
    blocked: Vec<StreamId>,
    /// The peers' calls that have no response yet, by [`CallId`].
    receipts: Slab<Receipt>,
    /// Whether the next poll of the listener is the last before a sleep.
    is_arming: bool,
    /// The size of all requests and responses so far, in both directions.
    carried_bytes: u64,
}

impl StreamTransport {
    pub(crate) fn new(node: &Arc<Node>) -> Result<Self> {
        let host = InProcessHost {
            node: node.clone(),
            handler: Mutex::new(AttachHandler::new(node, None)?),
        };
        let options = amo::host::options(Arc::new(host));
        let context = "cannot start durable streams";
        let listener = options.listen(SERVICE).context(context)?;
        // A driven listener never waits for room for a reply. Polling it in each turn drives it.
        drop(Driver::for_listener(&listener));
        Ok(Self {
            node: node.clone(),
            client: options.connect().context(context)?,
            listener,
            senders: BTreeMap::new(),
            calls: BTreeMap::new(),
            blocked: Vec::new(),
            receipts: Slab::new(),
            is_arming: false,
            carried_bytes: 0,
        })
    }

    pub(crate) fn descriptors(&self) -> io::Result<[BorrowedFd<'_>; 2]> {
        Ok([self.client.poll_fd()?, self.listener.poll_fd()?])
    }

    pub(crate) fn carried_bytes(&self) -> u64 {
        self.carried_bytes
    }

    /// Takes the streams whose last call found no room, so that they can be retried.
    pub(crate) fn take_blocked(&mut self) -> impl Iterator<Item = StreamId> {
        self.blocked.drain(..)
    }

    /// Prepares for a sleep: after one more turn, any input makes a descriptor readable.
    pub(crate) fn arm(&mut self) {
        self.client.process();
        self.is_arming = true;
    }

    /// Gives `take` the peers' calls. Returns whether there were any.
    pub(crate) fn requests(
        &mut self,
        mut take: impl FnMut(CallId, Source, &[u8]) -> Result<(), StoreError>,
    ) -> Result<bool, StoreError> {
        let mut bytes = 0;
        while bytes < MAX_REQUEST_BYTES_PER_TURN {
            let next = match std::mem::take(&mut self.is_arming) {
                true => self.listener.try_recv(),
                false => self.listener.recv_timeout(Duration::ZERO),
            };
            let Ok(Some((request, receipt))) = next.map(|it| it.map(amo::Incoming::into_parts))
            else {
                break;
            };
            bytes += request.len() + 1024;
            self.carried_bytes += request.len() as u64;
            let source = receipt.source();
            take(self.receipts.insert(receipt), source, &request)?;
        }
        Ok(bytes > 0)
    }

    pub(crate) fn respond(&mut self, call: CallId, response: &[u8]) {
        self.carried_bytes += response.len() as u64;
        self.receipts.try_remove(call).into_iter().for_each(|receipt| receipt.reply(response));
    }

    /// Gives this response to every call that has arrived. Returns whether there were any.
    pub(crate) fn respond_to_all(&mut self, response: &[u8]) -> bool {
        let _ = self.requests(|_, _, _| Ok(()));
        self.receipts.drain().map(|receipt| receipt.reply(response)).count() > 0
    }

    pub(crate) fn call(
        &mut self,
        stream: StreamId,
        address: &str,
        request: &[u8],
    ) -> Result<(), Full> {
        if !self.senders.contains_key(&stream) {
            let host = address.split_once('/').unwrap_or_default().0;
            self.senders.extend(
                self.client.sender(&format!("{host}/{SERVICE}")).ok().map(|it| (stream, it)),
            );
        }
        let Some(Ok(call)) = self.senders.get(&stream).map(|sender| sender.try_call(request))
        else {
            self.blocked.push(stream);
            return Err(Full);
        };
        self.carried_bytes += request.len() as u64;
        self.calls.entry(stream).or_default().push_back(call);
        Ok(())
    }

    pub(crate) fn cancel_calls(&mut self, stream: StreamId) {
        self.calls.remove(&stream);
        self.senders.remove(&stream);
    }

    pub(crate) fn report_wrong_store(&self, address: &str) {
        self.node.report_wrong_store(address);
    }

    /// Gives `take` the results of calls, each stream's in order. Returns whether there were any.
    pub(crate) fn results(
        &mut self,
        mut take: impl FnMut(StreamId, Result<&[u8], &str>) -> Result<(), StoreError>,
    ) -> Result<bool, StoreError> {
        let mut any = false;
        for (&stream, queue) in &mut self.calls {
            while let Some(outcome) = queue.front_mut().and_then(Pending::try_wait) {
                queue.pop_front();
                any = true;
                match outcome {
                    Outcome::Done(response) => {
                        self.carried_bytes += response.len() as u64;
                        take(stream, Ok(&response))?
                    }
                    Outcome::NotDelivered(reason) | Outcome::Unknown(reason) => {
                        take(stream, Err(&describe_failure(reason)))?
                    }
                }
            }
        }
        self.calls.retain(|_, queue| !queue.is_empty());
        Ok(any)
    }
}

fn describe_failure(reason: Reason) -> String {
    match reason {
        Reason::NoService => "the peer has no state directory, or is stopping".into(),
        Reason::ListenerGone | Reason::Dropped => "the peer is stopping".into(),
        reason => reason.to_string(),
    }
}
