use super::*;
use crate::Responder;

const DURATION: Duration = Duration::from_millis(10);

/// A system in this thread, whose answers pass through `fault`.
struct Local<F> {
    responder: Responder,
    answers: VecDeque<Vec<u8>>,
    fault: F,
}

impl<F: FnMut(&mut Vec<u8>)> Client for Local<F> {
    fn send(&mut self, _: usize, message: &[u8]) -> Result<()> {
        self.answers.extend(self.responder.answer(message).map(Vec::from));
        Ok(())
    }

    fn receive(&mut self, _: Option<Instant>, take: Take<'_>) -> Result<()> {
        for mut answer in self.answers.drain(..) {
            (self.fault)(&mut answer);
            take(&answer);
        }
        Ok(())
    }

    fn renew(&mut self, _: usize) -> Result<()> {
        Ok(())
    }
}

fn run(pattern: Pattern, senders: usize, fault: impl FnMut(&mut Vec<u8>)) -> Result<Latencies> {
    let mut local = Local { responder: Responder::new(64), answers: VecDeque::new(), fault };
    let mut generator = LoadGenerator::new(&mut local, Load { pattern, size: 64, senders });
    let (latencies, sent) = (generator.run(DURATION)?, generator.sent());
    assert_eq!(local.responder.shared_tally().get(), sent);
    Ok(latencies)
}

#[test]
fn every_loop_passes_right_answers_and_fails_wrong_ones() {
    for (pattern, senders) in [
        (Pattern::Call, 1),
        (Pattern::Call, 7),
        (Pattern::Paced(10_000), 3),
        (Pattern::Connect, 1),
        (Pattern::Stream, 3),
        (Pattern::Hold, 2500),
        (Pattern::Visit(25), 10),
    ] {
        let fails = |fault: fn(&mut Vec<u8>)| run(pattern, senders, fault).is_err();
        run(pattern, senders, |_| ()).unwrap();
        assert!(fails(|answer| answer.truncate(7)), "{pattern:?}: cut short");
        assert!(fails(|answer| answer[4] ^= 1), "{pattern:?}: another number");
    }
}

#[test]
fn an_open_loop_charges_a_stall_to_every_call_that_it_held_up() {
    let mut stall = Some(DURATION * 5);
    let stalling = |_: &mut _| stall.take().into_iter().for_each(std::thread::sleep);
    let latencies = run(Pattern::Paced(10_000), 1, stalling).unwrap();
    assert_eq!(latencies.0.len(), 101);
    assert!(latencies.micros(0.0) >= DURATION.as_micros() as f64, "{}", latencies.micros(0.0));
}
