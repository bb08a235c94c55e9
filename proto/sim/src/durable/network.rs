//! Calls between daemons, with no more guarantees than ordinary calls have.

use std::collections::{BTreeMap, VecDeque};

use amo_proto::durable::{CallId, StreamId};

struct Call {
    /// `None` once the request is delivered or lost.
    request: Option<Vec<u8>>,
    /// The stream that made the call, for as long as that wants the result.
    caller: Option<StreamId>,
    result: Option<Result<Vec<u8>, &'static str>>,
    /// The calls of one connection arrive in order.
    connection: u64,
}

/// A stream's present connection, and its calls whose results the stream has not had.
struct Connection {
    id: u64,
    calls: VecDeque<CallId>,
}

/// Owns every call in flight. The daemons' outputs feed it, and the world takes from it.
#[derive(Default)]
pub(super) struct Network {
    calls: BTreeMap<CallId, Call>,
    last_call: CallId,
    connections: BTreeMap<StreamId, Connection>,
}

impl Network {
    pub(super) fn call(&mut self, stream: StreamId, request: &[u8]) {
        self.last_call += 1;
        let Connection { id: connection, calls } = self
            .connections
            .entry(stream)
            .or_insert(Connection { id: self.last_call as u64, calls: VecDeque::new() });
        let call = Call {
            request: Some(request.into()),
            caller: Some(stream),
            result: None,
            connection: *connection,
        };
        calls.push_back(self.last_call);
        self.calls.insert(self.last_call, call);
    }

    /// The stream's earlier calls may still arrive, even after the calls that it makes next.
    pub(super) fn cancel_calls(&mut self, stream: StreamId) {
        for id in
            self.connections.remove(&stream).into_iter().flat_map(|connection| connection.calls)
        {
            self.calls.entry(id).and_modify(|call| call.caller = None);
        }
        self.calls.retain(|_, call| call.caller.is_some() || call.request.is_some());
    }

    pub(super) fn respond(&mut self, id: CallId, response: &[u8]) {
        self.calls.entry(id).and_modify(|call| _ = call.result.get_or_insert(Ok(response.into())));
    }

    pub(super) fn sender_died(&mut self) {
        while let Some(&stream) = self.connections.keys().next() {
            self.cancel_calls(stream);
        }
    }

    /// Fails the calls that the receiver had been given. The others go to its successor.
    pub(super) fn receiver_died(&mut self) {
        for call in self.calls.values_mut().filter(|call| call.request.is_none()) {
            call.result.get_or_insert(Err("the peer restarted"));
        }
    }

    /// Fails a random call. Its request may arrive all the same.
    pub(super) fn fail_call(&mut self, random: &mut fastrand::Rng) {
        let index = random.usize(..=self.calls.len());
        if let Some(call) = self.calls.values_mut().nth(index) {
            call.result = Some(Err("the peer did not answer"));
            call.request.take_if(|_| random.bool());
        }
    }

    /// The next request of a random connection. A call that nobody waits for is likely to be late.
    pub(super) fn deliver(&mut self, random: &mut fastrand::Rng) -> Option<(CallId, Vec<u8>)> {
        let is_picked = |call: &&Call| {
            call.request.is_some() && random.u8(..16) < if call.caller.is_some() { 12 } else { 1 }
        };
        let connection = self.calls.values().find(is_picked)?.connection;
        let mut calls = self.calls.iter_mut().filter(|(_, call)| call.connection == connection);
        calls.find_map(|(&id, call)| Some((id, call.request.take()?)))
    }

    /// The result of some stream's oldest call.
    pub(super) fn result(&mut self) -> Option<(StreamId, Result<Vec<u8>, &'static str>)> {
        self.connections.iter_mut().find_map(|(&stream, Connection { calls: ids, .. })| {
            let call = self.calls.get_mut(ids.front()?)?;
            let result = call.result.take()?;
            (call.caller, _) = (None, ids.pop_front());
            Some((stream, result))
        })
    }
}
