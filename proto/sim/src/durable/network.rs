//! Calls between daemons, with no more than what diskless senders promise.

use std::collections::{BTreeMap, VecDeque};

use amo_proto::durable::StreamId;

struct Call {
    /// Until it is delivered.
    request: Option<Vec<u8>>,
    /// Whose it is, while that one wants the result.
    caller: Option<StreamId>,
    result: Option<Result<Vec<u8>, &'static str>>,
    /// Calls of one line arrive in order.
    line: u64,
}

#[derive(Default)]
pub(super) struct Network {
    calls: BTreeMap<usize, Call>,
    tickets: usize,
    /// Each stream's line, and its calls whose results it has not had.
    lines: BTreeMap<StreamId, (u64, VecDeque<usize>)>,
}

impl Network {
    pub(super) fn call(&mut self, stream: StreamId, request: &[u8]) {
        self.tickets += 1;
        let (line, calls) =
            self.lines.entry(stream).or_insert((self.tickets as u64, VecDeque::new()));
        let call =
            Call { request: Some(request.into()), caller: Some(stream), result: None, line: *line };
        calls.push_back(self.tickets);
        self.calls.insert(self.tickets, call);
    }

    /// What it has sent may still arrive, even after what it sends next.
    pub(super) fn hang_up(&mut self, stream: StreamId) {
        for ticket in self.lines.remove(&stream).into_iter().flat_map(|(_, calls)| calls) {
            self.calls.entry(ticket).and_modify(|call| call.caller = None);
        }
        self.calls.retain(|_, call| call.caller.is_some() || call.request.is_some());
    }

    pub(super) fn answer(&mut self, ticket: usize, answer: &[u8]) {
        self.calls
            .entry(ticket)
            .and_modify(|call| _ = call.result.get_or_insert(Ok(answer.into())));
    }

    pub(super) fn sender_died(&mut self) {
        while let Some(&stream) = self.lines.keys().next() {
            self.hang_up(stream);
        }
    }

    /// Those that it had not been given go to the next.
    pub(super) fn receiver_died(&mut self) {
        for call in self.calls.values_mut().filter(|call| call.request.is_none()) {
            call.result.get_or_insert(Err("the peer restarted"));
        }
    }

    /// Fails one call. It may arrive all the same.
    pub(super) fn spoil(&mut self, random: &mut fastrand::Rng) {
        let place = random.usize(..=self.calls.len());
        if let Some(call) = self.calls.values_mut().nth(place) {
            call.result = Some(Err("the peer did not answer"));
            call.request.take_if(|_| random.bool());
        }
    }

    /// The next request of some line. One that nobody waits for is apt to be late.
    pub(super) fn deliver(&mut self, random: &mut fastrand::Rng) -> Option<(usize, Vec<u8>)> {
        let is_picked = |call: &&Call| {
            call.request.is_some() && random.u8(..16) < if call.caller.is_some() { 12 } else { 1 }
        };
        let line = self.calls.values().find(is_picked)?.line;
        let mut calls = self.calls.iter_mut().filter(|(_, call)| call.line == line);
        calls.find_map(|(&ticket, call)| Some((ticket, call.request.take()?)))
    }

    /// The result of some stream's oldest call.
    pub(super) fn result(&mut self) -> Option<(StreamId, Result<Vec<u8>, &'static str>)> {
        self.lines.iter_mut().find_map(|(&stream, (_, tickets))| {
            let call = self.calls.get_mut(tickets.front()?)?;
            let result = call.result.take()?;
            (call.caller, _) = (None, tickets.pop_front());
            Some((stream, result))
        })
    }
}
