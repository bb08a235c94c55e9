use super::*;

const A: MessageId = MessageId { sender: 1, number: 0 };
const B: MessageId = MessageId { sender: 1, number: 1 };
const DONE: Outcome = Outcome::Done { reply: 9 };

fn submitted(id: MessageId) -> Event {
    Event::Submitted { id, service: 0, digest: id.number, deadline: None }
}

fn seen(id: MessageId) -> Event {
    Event::Seen { id, service: 0, reader: 0, digest: id.number }
}

fn ends(id: MessageId, outcome: Outcome) -> Event {
    Event::Outcome { id, outcome }
}

/// The events of a faultless message: submitted at 10, seen `at` that time, settled at 30, `Done`
/// at 40.
fn faultless(id: MessageId, at: u64) -> Vec<(u64, Event)> {
    let settled = Event::Settled { id, reply: 9 };
    vec![(10, submitted(id)), (at, seen(id)), (30, settled), (40, ends(id, DONE))]
}

/// The faultless events of `A`, with one step replaced.
fn with(step: usize, at: u64, event: Event) -> Vec<(u64, Event)> {
    let mut events = faultless(A, 20);
    events[step] = (at, event);
    events
}

fn and(events: Vec<(u64, Event)>, more: &[(u64, Event)]) -> Vec<(u64, Event)> {
    [&events, more].concat()
}

/// The verdict, which must be the same whichever way round the events are fed.
fn judge(events: &[(u64, Event)]) -> Vec<Kind> {
    let [forwards, backwards] =
        [events.to_vec(), events.iter().rev().copied().collect()].map(|it| {
            let mut checker = Checker::new(Limits { outcome: 100, lateness: 5, silence: 50 });
            it.into_iter().for_each(|(at, event)| checker.record(at, event));
            checker.finish().iter().map(|violation| violation.kind).collect::<Vec<_>>()
        });
    assert_eq!(forwards, backwards);
    forwards
}

#[test]
fn a_faultless_history_passes() {
    assert_eq!(judge(&and(faultless(A, 20), &faultless(B, 21))), []);
}

#[test]
fn a_message_must_arrive_once_whole_and_where_it_was_sent() {
    let seen_as = |service, digest| Event::Seen { id: A, service, reader: 0, digest };
    assert_eq!(judge(&and(faultless(A, 20), &[(25, seen(A))])), [Kind::Duplicate]);
    assert_eq!(judge(&with(1, 20, seen_as(0, 77))), [Kind::Changed]);
    assert_eq!(judge(&with(1, 20, seen_as(1, 0))), [Kind::Misdelivered]);
    assert_eq!(judge(&faultless(A, 9)), [Kind::Invented]);
    assert_eq!(judge(&[(5, ends(A, Outcome::Unknown))]), [Kind::Invented]);
}

#[test]
fn order_holds_for_one_sender_and_one_reader() {
    assert_eq!(judge(&and(faultless(A, 21), &faultless(B, 20))), [Kind::OutOfOrder]);
    assert_eq!(judge(&and(faultless(A, 21), &faultless(MessageId { sender: 2, ..B }, 20))), []);
    let elsewhere = Event::Seen { id: A, service: 0, reader: 1, digest: 0 };
    assert_eq!(judge(&and(with(1, 21, elsewhere), &faultless(B, 20))), []);
}

#[test]
fn done_and_not_delivered_must_be_true() {
    let fault = (0, Event::Fault { until: 99 });
    assert_eq!(judge(&with(1, 20, Event::Packet)), [Kind::FalseDone]);
    assert_eq!(judge(&with(2, 30, Event::Packet)), [Kind::FalseDone]);
    assert_eq!(judge(&with(3, 29, ends(A, DONE))), [Kind::FalseDone]);
    assert_eq!(judge(&with(3, 40, ends(A, Outcome::Done { reply: 8 }))), [Kind::WrongReply]);
    assert_eq!(judge(&and(faultless(A, 20), &[(41, ends(A, DONE))])), [Kind::SecondOutcome]);
    let seen_afterwards = with(3, 15, ends(A, Outcome::NotDelivered));
    assert_eq!(judge(&and(seen_afterwards, &[fault])), [Kind::FalseNotDelivered]);
}

#[test]
fn only_a_fault_or_a_deadline_excuses_a_failure() {
    let failed = with(3, 40, ends(A, Outcome::Unknown));
    let during = |at, until| judge(&and(failed.clone(), &[(at, Event::Fault { until })]));
    assert_eq!(judge(&failed), [Kind::NeedlessFailure]);
    assert_eq!(during(0, 9), [Kind::NeedlessFailure]);
    assert_eq!(during(41, 50), [Kind::NeedlessFailure]);
    assert_eq!(during(0, 10), []);
    let hurried = Event::Submitted { id: A, service: 0, digest: 0, deadline: Some(40) };
    assert_eq!(judge(&[(10, hurried), (40, ends(A, Outcome::Unknown))]), []);
}

#[test]
fn a_living_sender_gets_its_outcome_in_time() {
    let unanswered = vec![(10, submitted(A))];
    assert_eq!(judge(&unanswered), [Kind::NoOutcome]);
    assert_eq!(judge(&and(unanswered, &[(11, Event::SenderDied { sender: 1 })])), []);
    assert_eq!(judge(&with(3, 130, ends(A, DONE))), []);
    assert_eq!(judge(&with(3, 131, ends(A, DONE))), [Kind::LateOutcome]);
    let hurried = Event::Submitted { id: A, service: 0, digest: 0, deadline: Some(34) };
    assert_eq!(judge(&with(0, 10, hurried)), [Kind::LateOutcome]);
    assert_eq!(
        judge(&and(with(0, 10, hurried), &[(30, Event::Stall { sender: 1, until: 39 })])),
        []
    );
}

#[test]
fn an_idle_pair_is_silent_and_keeps_nothing() {
    let then = |at, event| judge(&and(faultless(A, 20), &[(at, event)]));
    assert_eq!(then(90, Event::Packet), []);
    assert_eq!(then(91, Event::Packet), [Kind::Chatter]);
    assert_eq!(then(999, Event::Residue { pieces: 0 }), []);
    assert_eq!(then(999, Event::Residue { pieces: 1 }), [Kind::StateLeft]);
}

#[test]
fn one_duplicate_is_found_among_a_million_messages() {
    let mut checker = Checker::new(Limits::NONE);
    for index in 0..1_000_000 {
        let id = MessageId { sender: index % 100, number: index / 100 };
        faultless(id, 20).into_iter().for_each(|(at, event)| checker.record(index + at, event));
    }
    checker.record(2_000_000, seen(B));
    assert_eq!(checker.finish(), [Violation { kind: Kind::Duplicate, id: Some(B), at: 2_000_000 }]);
}
