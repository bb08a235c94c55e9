//! Two whole endpoints, and a network between them that the input controls.
//!
//! Whatever arrives, neither may panic or spin, each message gets exactly one outcome, and all
//! state goes in the end. With a key, or while no datagram has been changed, the outcomes must also
//! be true. Plain links carry the same frames and chunks as sealed ones, so they stand for a peer
//! that has the key and lies.

mod apps;
mod mutate;

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use amo_proto::{
    Admission, Arrival, Boot, Endpoint, Guard, Key, Keyring, LinkId, ListenerId, Message, Modulus,
    NodeId, Params, Path, ResponderIncarnation, SenderId, Settlement, Span, Stamp, TableSizes,
    Time,
};
use arbitrary::{Result, Unstructured};

use apps::{Applications, SentMessage, payload};

const fn address(host: u8) -> SocketAddr {
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, host)), 7461)
}

/// The addresses of the initiator, the responder and a third party.
const ADDRESSES: [SocketAddr; 3] = [address(1), address(2), address(3)];
const RESPONDER: usize = 1;
/// How many turns may follow the last step. More than this counts as an endless loop.
const MAX_TURNS: usize = 100_000;

/// The counters that `run` returns, to show what the inputs reach.
pub(crate) const REACHED: [&str; 10] = [
    "outcomes_done",
    "corrupt_streams",
    "dropped_malformed",
    "dropped_forged",
    "dropped_replayed",
    "dropped_key_mismatch",
    "handshakes_completed",
    "notices_sent",
    "peers_moved",
    "segments_split",
];

/// The index of the endpoint that a datagram is for, and its bytes.
type Datagram = (usize, Vec<u8>);

/// An initiator, a responder and the network between them. [`run`] drives it from the input.
struct Pair {
    params: Params,
    keys: [Option<u8>; 2],
    endpoints: Vec<Endpoint>,
    now: Time,
    boots: u64,
    /// The responder's listener, and how many deliveries there were before it.
    listener: (ListenerId, usize),
    settled: usize,
    /// The open senders, each with the number of its next message.
    open: Vec<(SenderId, u64)>,
    opened: u64,
    apps: Applications,
    in_flight: VecDeque<Datagram>,
    history: Vec<Datagram>,
    /// Where the responder sees the initiator, and the largest datagram that gets through.
    initiator_address: SocketAddr,
    largest: usize,
    is_truthful: bool,
    buffer: Vec<u8>,
}

fn params(input: &mut Unstructured<'_>) -> Result<Params> {
    let mut params = Params::default();
    params.admission = *input.choose(&Admission::ALL)?;
    params.guard = *input.choose(&Guard::ALL)?;
    (params.wait, params.cache_age) = (Span::millis(400), Span::secs(2));
    (params.packet_lifetime, params.segment_interval) = (Span::millis(10), Span::millis(2));
    (params.initial_rtt, params.startup_grace) = (Span::millis(2), Span::millis(10));
    params.window = *input.choose(&[16, 4])?;
    params.sequence_modulus = *input.choose(&[Modulus::MAX, Modulus::new(41).unwrap()])?;
    params.receive_buffer = *input.choose(&[1 << 20, 3000])?;
    params.rekey_after = *input.choose(&[params.rekey_after, 16])?;
    (params.max_links, params.max_connections, params.max_message) = (4, 6, 1 << 16);
    params.check().unwrap();
    Ok(params)
}

impl Pair {
    fn new(input: &mut Unstructured<'_>) -> Result<Self> {
        let (none, a, b) = (None, Some(1), Some(2));
        let keys = [[none; 2], [a; 2], [none; 2], [a; 2], [none; 2], [a, b], [a, none], [none, a]];
        let mut this = Self {
            keys: *input.choose(&keys)?,
            params: params(input)?,
            endpoints: Vec::new(),
            now: Time(1_000_000_000),
            boots: 0,
            listener: (ListenerId(0), 0),
            settled: 0,
            open: Vec::new(),
            opened: 0,
            apps: Applications::default(),
            in_flight: VecDeque::new(),
            history: Vec::new(),
            initiator_address: ADDRESSES[0],
            largest: usize::MAX,
            is_truthful: true,
            buffer: vec![0; 1 << 16],
        };
        this.boot(0);
        this.boot(RESPONDER);
        Ok(this)
    }

    /// Starts an endpoint. A new responder replaces the old one.
    fn boot(&mut self, end: usize) {
        self.boots += 1;
        let boot = Boot {
            node: NodeId(end as u128 + 1),
            start: self.now,
            high: Stamp(self.now.0),
            steering: 0,
            incarnation: ResponderIncarnation(self.boots << 32),
            link: LinkId(self.boots << 32),
            hash_seed: 1,
        };
        let mut endpoint = Endpoint::new(self.params.clone(), boot);
        if let Some(key) = self.keys[end] {
            let draws = AtomicU64::new(self.boots << 32);
            let entropy = move |bytes: &mut [u8]| {
                fastrand::Rng::with_seed(draws.fetch_add(1, Relaxed)).fill(bytes);
            };
            endpoint.set_keys(self.now, Keyring::new(&[Key::from_bytes(&[key; 32])], entropy));
        }
        self.settled = self.apps.delivered.len();
        self.listener = (endpoint.listen(self.now, "s"), self.settled);
        self.endpoints.truncate(end);
        self.endpoints.push(endpoint);
        self.now = self.now + Span(1);
    }

    fn step(&mut self, input: &mut Unstructured<'_>) -> Result<()> {
        match input.int_in_range(0..=31)? {
            0..4 => self.submit(input)?,
            4..14 => (0..input.int_in_range(1..=4)?).for_each(|_| self.deliver_next()),
            14..17 => {
                self.wait(Span::micros(input.int_in_range(1..=255)? << input.int_in_range(2..=9)?))
            }
            17 | 18 => self.settle(),
            19 => drop(self.in_flight.pop_front()),
            20 => self.close(input.int_in_range(0..=2)?),
            21 => self.largest = *input.choose(&[usize::MAX, 1300])?,
            22 => self.initiator_address = *input.choose(&[ADDRESSES[0], ADDRESSES[2]])?,
            23 if input.ratio(1, 4)? => self.boot(RESPONDER),
            23..26 if !self.history.is_empty() => {
                let old = input.choose(&self.history)?.clone();
                self.replay(old, input)?;
            }
            _ => self.tamper(input)?,
        }
        self.turn();
        Ok(())
    }

    fn submit(&mut self, input: &mut Unstructured<'_>) -> Result<()> {
        let place = input.int_in_range(0..=2)?.min(self.open.len());
        if place == self.open.len() {
            let service = if input.ratio(1, 16)? { "none" } else { "s" };
            let sender = self.endpoints[0].open_sender(self.now, service, 0, None).unwrap();
            self.opened += 1;
            self.apps.senders.insert(sender.0, self.opened);
            self.open.push((sender, self.opened << 20));
        }
        let (len, call) = (*input.choose(&[0, 50, 1500, 12_000])?, input.arbitrary()?);
        let deadline = *input.choose(&[Time::NEVER, Time::NEVER, self.now + Span::millis(20)])?;
        let (sender, number) = self.open[place];
        let message = Message { number, call, deadline, payload: &payload(number, len) };
        if self.endpoints[0].submit(sender, message).is_ok() {
            self.apps
                .sent
                .insert(number, SentMessage { sender: number >> 20, len, call, outcome: None });
            self.open[place].1 += 1;
        }
        Ok(())
    }

    fn close(&mut self, place: usize) {
        if place < self.open.len() {
            self.endpoints[0].close_sender(self.now, self.open.remove(place).0);
        }
    }

    /// Echoes what has been delivered.
    fn settle(&mut self) {
        let (listener, before) = self.listener;
        while let Some(bytes) = self.apps.delivered.get(self.settled) {
            let (index, reply) = ((self.settled - before) as u64, Settlement::Reply(bytes));
            if self.endpoints[RESPONDER]
                .settle(self.now, listener, index..index + 1, reply)
                .is_err()
            {
                return;
            }
            self.settled += 1;
        }
    }

    fn deliver_next(&mut self) {
        if let Some(datagram) = self.in_flight.pop_front() {
            self.arrive(datagram, self.initiator_address, false);
            self.turn();
        }
    }

    /// Delivers a changed copy of the next datagram, or of a recent one.
    fn tamper(&mut self, input: &mut Unstructured<'_>) -> Result<()> {
        let recent = self.history.iter().rev().nth(input.int_in_range(0..=3)?).cloned();
        let next = if input.arbitrary()? { self.in_flight.pop_front() } else { None };
        let (to, mut bytes) = next.or(recent).unwrap_or((RESPONDER, Vec::new()));
        for _ in 0..*input.choose(&[1, 1, 2, 3])? {
            mutate::mutate(&mut bytes, input)?;
        }
        self.is_truthful &= self.keys.iter().all(Option::is_some);
        self.replay((to, bytes), input)
    }

    /// Delivers a datagram, which may come from a third party, go back to the endpoint that sent
    /// it, or bear a congestion mark.
    fn replay(&mut self, (to, bytes): Datagram, input: &mut Unstructured<'_>) -> Result<()> {
        let variant = input.int_in_range(0..=15)?;
        let from = if variant == 1 { address(4) } else { self.initiator_address };
        self.arrive((to ^ usize::from(variant == 2), bytes), from, variant == 3);
        Ok(())
    }

    fn arrive(&mut self, (to, mut bytes): Datagram, initiator: SocketAddr, congested: bool) {
        let remote = if to == RESPONDER { initiator } else { ADDRESSES[RESPONDER] };
        let arrival = Arrival { path: Path { remote, local: ADDRESSES[to] }, congested };
        self.endpoints[to].handle_datagram(self.now, arrival, &mut bytes);
    }

    /// Polls each endpoint, and collects what it transmits.
    fn turn(&mut self) {
        for (index, end) in self.endpoints.iter_mut().enumerate() {
            end.set_wall_clock(Stamp(self.now.0));
            end.set_high(Stamp(self.now.0));
            end.poll(self.now, &mut self.apps);
            while let Some(sent) = end.poll_transmit(self.now, &mut self.buffer) {
                assert!(self.in_flight.len() < MAX_TURNS, "it transmits without end");
                let is_routed = index != RESPONDER || sent.path.remote == self.initiator_address;
                for bytes in self.buffer[..sent.len].chunks(sent.stride) {
                    assert!(bytes.len() <= self.params.datagram_size);
                    self.history.push((index ^ 1, bytes.into()));
                    let passes = is_routed && bytes.len() <= self.largest;
                    self.in_flight.extend(self.history.last().filter(|_| passes).cloned());
                }
            }
        }
    }

    fn next_deadline(&self) -> Option<Time> {
        self.endpoints.iter().filter_map(Endpoint::next_deadline).min()
    }

    fn wait(&mut self, span: Span) {
        self.now = self.now + span;
    }

    /// Closes the senders, and runs with no more faults until nothing is left to do.
    fn run_until_idle(&mut self) {
        (0..self.open.len()).for_each(|_| self.close(0));
        for _ in 0..MAX_TURNS {
            self.history.clear();
            self.settle();
            self.turn();
            match self.next_deadline() {
                _ if !self.in_flight.is_empty() => self.deliver_next(),
                _ if self.settled < self.apps.delivered.len() => self.wait(Span::millis(1)),
                Some(deadline) => self.now = self.now.max(deadline),
                None => return,
            }
        }
        panic!("it never falls silent");
    }
}

/// Returns the totals of the counters in [`REACHED`].
pub(crate) fn run(input: &[u8]) -> [u64; REACHED.len()] {
    let mut input = Unstructured::new(input);
    let mut pair = Pair::new(&mut input).unwrap();
    while !input.is_empty() && pair.step(&mut input).is_ok() {}
    pair.run_until_idle();

    for (number, message) in &pair.apps.sent {
        assert!(message.outcome.is_some(), "{number} has no outcome");
    }
    pair.endpoints.iter().for_each(|end| assert_eq!(end.table_sizes(), TableSizes::default()));
    // This network keeps packets for any time and copies them, which only these settings tolerate.
    let tolerates_replay = pair.params.sequence_modulus == Modulus::MAX;
    if pair.is_truthful && tolerates_replay {
        pair.apps.assert_truthful();
    }
    let counters = || pair.endpoints.iter().flat_map(|end| end.counters().named());
    REACHED.map(|wanted| counters().filter(|(name, _)| *name == wanted).map(|(_, n)| n).sum())
}
