//! With the `trace` feature, one call can be followed through both endpoints by one id.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use amo_proto::{
    Apps, Boot, Delivery, Endpoint, Full, Identity, InitiatorId, LinkId, ListenerId, Message,
    NodeId, Params, Path, Reason, ResponderIncarnation, Route, SenderId, Settlement, Span, Stamp,
    Time, Verdict,
};
use tracing::field::Field;
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

/// An event's fields by name. Its own name is the field `message`.
type Fields = BTreeMap<&'static str, String>;

#[derive(Clone, Default)]
struct Recorder(Arc<Mutex<Vec<Fields>>>);

impl<S: Subscriber> Layer<S> for Recorder {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Fields::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            fields.insert(field.name(), format!("{value:?}"));
        });
        self.0.lock().unwrap().push(fields);
    }
}

/// Host 0 has the sender, and host 1 the listener.
fn address(host: usize) -> SocketAddr {
    SocketAddr::from(([192, 0, 2, host as u8 + 1], 7461))
}

fn endpoint(host: usize) -> Endpoint {
    let boot = Boot {
        node: NodeId(host as u128 + 1),
        start: Time(0),
        high: Stamp(0),
        steering: 0,
        incarnation: ResponderIncarnation(0),
        link: LinkId(0),
        hash_seed: 0,
    };
    Endpoint::new(Params::default(), boot)
}

#[derive(Default)]
struct Applications {
    has_delivery: bool,
    is_finished: bool,
}

impl Apps for Applications {
    fn route(&mut self, _: SenderId, _: u32) -> Poll<Result<Route, Reason>> {
        Poll::Ready(Ok(Route::new(Path::to(address(1)), 0)))
    }

    fn allocate_id(&mut self, lane: u8, _: u32) -> InitiatorId {
        InitiatorId::in_lane(0x00ab_cdef_1234 << 72 | 1000, lane)
    }

    fn retire(&mut self, _: InitiatorId) {}

    fn record(&mut self, _: SenderId, _: Identity) {}

    fn freed(&mut self, _: SenderId, _: u64) {}

    fn outcome(&mut self, _: SenderId, _: Range<u64>, _: Verdict, _: &[u8]) -> Result<(), Full> {
        Ok(())
    }

    fn finished(&mut self, _: SenderId) {
        self.is_finished = true;
    }

    fn deliver(&mut self, _: ListenerId, _: Delivery<'_>) -> Result<(), Full> {
        self.has_delivery = true;
        Ok(())
    }
}

/// Makes one call to `service`, and returns the events of both endpoints. The network drops the
/// first datagram that holds the call's payload.
fn trace_call(service: &str) -> Vec<Fields> {
    const PAYLOAD: &[u8] = b"the payload";
    let recorder = Recorder::default();
    let subscriber = tracing_subscriber::registry().with(recorder.clone());
    let _guard = tracing::subscriber::set_default(subscriber);

    let (mut endpoints, mut apps) = ([0, 1].map(endpoint), Applications::default());
    let (mut now, mut buffer) = (Time(0) + Span::secs(5), vec![0; 1 << 16]);
    let listener = endpoints[1].listen(now, "echo");
    let sender = endpoints[0].open_sender(now, service, 0, None).unwrap();
    let call = Message { number: 0, call: true, deadline: Time::NEVER, payload: PAYLOAD };
    endpoints[0].submit(sender, call).unwrap();
    endpoints[0].close_sender(now, sender);

    let mut has_dropped = false;
    for from in [0, 1].into_iter().cycle().take(2000) {
        now = now + Span::micros(100);
        endpoints[from].poll(now, &mut apps);
        if std::mem::take(&mut apps.has_delivery) {
            endpoints[1].settle(now, listener, 0..1, Settlement::Reply(b"reply")).unwrap();
        }
        while let Some(transmit) = endpoints[from].poll_transmit(now, &mut buffer) {
            let datagram = &mut buffer[..transmit.len];
            if datagram.ends_with(PAYLOAD) && !std::mem::replace(&mut has_dropped, true) {
                continue;
            }
            let path = Path { remote: address(from), local: address(1 - from) };
            endpoints[1 - from].handle_datagram(now, path.into(), datagram);
        }
    }
    assert!(apps.is_finished);
    recorder.0.lock().unwrap().clone()
}

/// Asserts that `expected` occur in this order among `events`, and that all name one connection.
fn assert_in_order(events: &[Fields], expected: &[&str]) {
    let mut names = events.iter().map(|event| &event["message"]);
    for &name in expected {
        assert!(names.any(|it| it == name), "{name:?} is missing or out of order in {events:#?}");
    }
    for event in events {
        match event.get("conn") {
            Some(id) => assert_eq!(id, "00abcdef1234.1", "{event:?}"),
            None => assert!(event.contains_key("peer"), "{event:?}"),
        }
    }
}

#[test]
fn a_call_with_a_lost_segment_shows_each_step_under_one_id() {
    let events = trace_call("echo");
    let expected = [
        "link up",
        "connection opening",
        "probe sent",
        "link up",
        "connection requested",
        "segment sent",
        "probe timeout",
        "segment resent",
        "connection open",
        "segment received",
        "messages handed over",
        "call answered",
        "segment sent",
        "connection open",
        "segments acknowledged",
        "segment received",
        "outcome",
        "connection closed",
        "connection closed",
    ];
    assert_in_order(&events, &expected);
    let outcome = events.iter().find(|event| event["message"] == "outcome").unwrap();
    assert_eq!(outcome["verdict"], "Done");
}

#[test]
fn a_refusal_shows_at_both_ends_with_its_reason() {
    let events = trace_call("absent");
    assert_in_order(&events, &["connection refused", "connection refused", "outcome"]);
    let mut refusals = events.iter().filter(|event| event["message"] == "connection refused");
    assert!(refusals.all(|event| event["reason"] == "NoService"));
}
