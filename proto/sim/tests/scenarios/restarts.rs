//! Planned restarts. Unless a scenario records a fault, the checker demands that every message is
//! `Done`.

use amo_sim::diagram;
use amo_sim::world::Listener;
use fastrand::Rng;

use super::*;

const TICK: Span = Span::millis(1);
/// This limit keeps a world within its 256 senders.
const MAX_MESSAGES: usize = 400;

/// Stops a daemon, and returns how long that took.
fn stop(sim: &mut Sim, host: usize) -> Result<Span, Failure> {
    let start = sim.world.now();
    while sim.world.hosts[host].is_up() {
        assert!(sim.world.now() - start < Span::secs(60), "it never stops");
        sim.on(host, |host, recorder| host.advance_shutdown(false, recorder));
        sim.run_for(TICK)?;
    }
    Ok(sim.world.now() - start)
}

fn seeds() -> u64 {
    std::env::var("AMO_TEST_SEEDS").map_or(150, |seeds| seeds.parse().unwrap())
}

fn start(sim: &mut Sim, host: usize) {
    sim.on(host, |host, recorder| host.start(1, recorder));
}

/// Two hosts that call each other and themselves, with lasting senders and brief ones.
struct Load {
    sim: Sim,
    rng: Rng,
    max_len: usize,
    /// The chance, in each tick, that a host sends.
    rate: f64,
    sent: usize,
}

impl Load {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut params = Params::default();
        params.admission = rng.choice(Admission::ALL).unwrap();
        let latency = Span::micros(rng.choice([20, 500, 3000]).unwrap());
        let mut sim = Sim::pair(params.clone(), params, latency);
        let conditions = &mut sim.network.conditions;
        conditions.jitter = latency * rng.u64(..2);
        (conditions.loss, conditions.duplicate) = rng.choice([(0.0, 0.0), (0.05, 0.05)]).unwrap();
        conditions.max_hold = Span::millis(100);
        sim.world.recorder.trace = Some(Vec::new());
        sim.world.hosts[0].listeners.push(Listener::new(0, 0));
        let (is_keyed, is_slow) = (rng.u8(..4) == 0, rng.bool());
        for host in 0..2 {
            sim.world.hosts[host].set_keys(if is_keyed { &[1] } else { &[] });
            let listener = &mut sim.world.hosts[host].listeners[0];
            (listener.auto_settle, listener.capacity) = (!is_slow, 2);
            for to in 0..2 {
                sim.world.add_sender(host, sim.world.hosts[to].address, 0);
            }
        }
        let (max_len, rate) = (rng.choice([8, 8, 5000]).unwrap(), rng.f64().powi(2) / 2.0);
        Self { sim, rng, max_len, rate, sent: 0 }
    }

    fn tick(&mut self, sends: bool) -> Test {
        for host in 0..2 {
            if sends && self.sent < MAX_MESSAGES && self.rng.f64() < self.rate {
                self.send(host);
            }
            self.sim.on(host, |host, recorder| {
                for sender in &mut host.senders[2..] {
                    sender.closing |= sender.is_idle();
                }
                let listener = &mut host.listeners[0];
                (0..2).for_each(|_| listener.take(host.index, self.rng.usize(..4), recorder));
                while listener.unsettled() > 0 && self.rng.bool() {
                    listener.settle(
                        host.index,
                        self.rng.usize(..listener.unsettled()),
                        true,
                        recorder,
                    );
                }
            });
        }
        self.sim.run_for(TICK)
    }

    fn send(&mut self, host: usize) {
        self.sent += 1;
        let sender = match self.rng.u8(..4) {
            0 => host,
            1 => self.sim.world.add_sender(host, self.sim.world.hosts[1 - host].address, 0),
            _ => 1 - host,
        };
        let spec =
            MessageSpec { len: self.rng.usize(..self.max_len), call: self.rng.bool(), ..SMALL };
        self.sim.on(host, |host, _| host.senders[sender].backlog.push_back(spec));
    }

    fn run(&mut self, ticks: u32) -> Test {
        (0..ticks).try_for_each(|_| self.tick(true))
    }

    /// Restarts these hosts side by side, while the load goes on.
    fn restart(&mut self, hosts: &[usize]) -> Test {
        // For each: `None` while it stops, then how many more ticks it is down.
        let mut restarting: Vec<_> = hosts.iter().map(|&host| (host, None)).collect();
        for _ in 0..5000 {
            restarting.retain_mut(|(host, down)| {
                match down {
                    None => self.sim.on(*host, |host, recorder| {
                        host.advance_shutdown(false, recorder);
                        *down = (!host.is_up()).then(|| self.rng.u32(..40));
                    }),
                    Some(0) => {
                        self.sim
                            .on(*host, |host, recorder| host.start(self.rng.u8(1..3), recorder));
                        return false;
                    }
                    Some(ticks) => *ticks -= 1,
                }
                true
            });
            if restarting.is_empty() {
                return Ok(());
            }
            self.tick(true)?;
        }
        Err(Failure::Defect("a daemon did not stop within 5 s".into()))
    }

    fn play(&mut self) -> Test {
        for _ in 0..3 {
            let ticks = self.rng.u32(20..80);
            self.run(ticks)?;
            let hosts = self.rng.choice([&[0][..], &[1], &[0, 1]]).unwrap();
            self.restart(hosts)?;
        }
        self.finish()
    }

    /// Stops one host and, `delay` ticks later, the other, while the load goes on. A host waits
    /// only for a peer that it has just heard from, so they exchange messages beforehand.
    fn stop_both(&mut self, first: usize, delay: u32) -> Test {
        for _ in 0..2 {
            for host in 0..2 {
                self.sim.on(host, |it, _| it.senders[1 - host].backlog.push_back(SMALL));
            }
            while !self.sim.is_idle() {
                self.tick(false)?;
            }
        }
        self.run(10)?;
        for tick in 0..4000 {
            for host in (0..2).filter(|&host| host == first || tick >= delay) {
                self.sim.on(host, |host, recorder| {
                    host.is_up().then(|| host.advance_shutdown(false, recorder))
                });
            }
            if self.sim.world.hosts.iter().all(|host| !host.is_up()) {
                return Ok(());
            }
            self.tick(true)?;
        }
        Err(Failure::Defect("the daemons did not stop within 4 s".into()))
    }

    fn finish(&mut self) -> Test {
        for _ in 0..20_000 {
            if self.sim.is_idle() {
                break;
            }
            self.tick(false)?;
        }
        self.sim.finish()
    }
}

#[test]
fn restarting_either_side_or_both_under_load_costs_no_message() {
    for seed in 0..seeds() {
        let mut load = Load::new(seed);
        if let Err(failure) = load.play() {
            let trace = load.sim.world.recorder.trace.unwrap();
            panic!("{}\nseed {seed}: {failure}", diagram::draw(&trace, usize::MAX));
        }
    }
}

#[test]
fn stopping_both_sides_before_starting_either_costs_no_message() {
    for seed in 0..seeds() {
        let mut load = Load::new(seed);
        let mut play = || {
            load.run(60)?;
            let (first, delay) = (load.rng.usize(..2), load.rng.u32(..20));
            load.stop_both(first, delay)?;
            (0..2).for_each(|host| start(&mut load.sim, host));
            load.finish()
        };
        if let Err(failure) = play() {
            let trace = load.sim.world.recorder.trace.unwrap();
            panic!("{}\nseed {seed}: {failure}", diagram::draw(&trace, usize::MAX));
        }
    }
}

#[test]
fn a_responder_that_is_stopping_serves_an_initiator_that_then_stops_too() -> Test {
    let mut sim = traced(|_| (), |_| ());
    sim.world.hosts[1].listeners[0].auto_settle = false;
    sim.open([SMALL]);
    sim.run_for(Span::millis(100))?;
    for tick in 0..3000 {
        match tick {
            // These meet a connection that is frozen, and a request that is put off.
            500 => {
                send(&mut sim, SMALL);
                sim.open([SMALL]);
            }
            1500 => sim.world.hosts[1].listeners[0].auto_settle = true,
            _ => {}
        }
        for host in (0..2).filter(|&host| host == 1 || tick >= 1000) {
            sim.on(host, |host, recorder| {
                host.is_up().then(|| host.advance_shutdown(false, recorder))
            });
        }
        sim.run_for(TICK)?;
    }
    assert!(sim.world.hosts.iter().all(|host| !host.is_up()));
    assert_eq!(outcomes(&mut sim), ["Done"; 3]);
    sim.judge()
}

#[test]
fn a_responder_at_its_last_stage_puts_off_even_an_initiator_that_is_stopping() -> Test {
    let mut sim = traced(|_| (), |_| ());
    sim.on(1, |host, recorder| (0..2).for_each(|_| host.advance_shutdown(true, recorder)));
    sim.open([SMALL]);
    sim.run_for(TICK)?;
    // Only the responder's first step in that stage is taken, so that it stays there.
    let own: amo_proto::IsLocalId = std::sync::Arc::new(|_| false);
    let now = sim.world.now();
    sim.on(1, |host, _| host.shards[0].poll_shutdown(now, amo_proto::ShutdownStage::Closing, &own));
    for _ in 0..500 {
        sim.on(0, |host, recorder| host.advance_shutdown(false, recorder));
        sim.run_for(TICK)?;
        assert_eq!(sim.world.hosts[1].shards[0].table_sizes().incoming, 0);
    }
    Ok(())
}

#[test]
fn a_warm_id_that_has_long_been_idle_sends_nothing_into_the_gap() -> Test {
    for keys in [&[][..], &[1]] {
        let mut sim = encryption::keyed(keys, keys, |_| ());
        sim.open([SMALL]);
        send_one_shot(&mut sim)?;
        sim.run_for(Span::secs(3600))?;
        stop(&mut sim, 1)?;
        send(&mut sim, SMALL);
        sim.open([SMALL]);
        sim.run_for(Span::millis(500))?;
        start(&mut sim, 1);
        assert!(sim.run_until_idle()? < Span::millis(100));
        sim.finish()?;
    }
    Ok(())
}

#[test]
fn an_initiator_whose_own_admission_is_handshake_is_told_too() -> Test {
    let mut sim = traced(|params| params.admission = Admission::Handshake, |_| ());
    sim.open([SMALL]);
    sim.run_for(Span::secs(3600))?;
    stop(&mut sim, 1)?;
    send(&mut sim, SMALL);
    sim.run_for(Span::millis(500))?;
    start(&mut sim, 1);
    sim.run_until_idle()?;
    sim.finish()
}

#[test]
fn a_peer_that_has_stopped_for_good_leaves_nothing_in_doubt() -> Test {
    let mut sim = allowing_failures(|_| (), |_| ());
    sim.open([SMALL]);
    sim.run_until_idle()?;
    stop(&mut sim, 1)?;
    send(&mut sim, SMALL);
    sim.run_until_idle()?;
    assert_eq!(outcomes(&mut sim), ["Done", "NotDelivered(Unreachable)"]);
    sim.finish()
}

#[test]
fn an_initiator_outwaits_a_stop_that_is_longer_than_its_wait() -> Test {
    let mut sim = traced(|_| (), |_| ());
    sim.world.hosts[1].listeners[0].auto_settle = false;
    sim.open([SMALL]);
    sim.run_for(Span::millis(100))?;
    for second in 0..25 {
        sim.on(1, |host, recorder| host.advance_shutdown(false, recorder));
        sim.run_for(Span::secs(1))?;
        if second == 2 {
            send(&mut sim, SMALL);
            sim.open([SMALL]);
        }
    }
    sim.world.hosts[1].listeners[0].auto_settle = true;
    stop(&mut sim, 1)?;
    start(&mut sim, 1);
    sim.run_until_idle()?;
    sim.finish()
}

#[test]
fn a_stop_that_is_cut_short_doubts_only_what_a_listener_has() -> Test {
    let mut sim = allowing_failures(|_| (), |_| ());
    let listener = &mut sim.world.hosts[1].listeners[0];
    (listener.auto_settle, listener.capacity) = (false, 1);
    sim.open([SMALL, SMALL]);
    sim.run_for(Span::millis(100))?;
    sim.on(1, |host, recorder| (0..2).for_each(|_| host.advance_shutdown(true, recorder)));
    send(&mut sim, SMALL);
    stop(&mut sim, 1)?;
    sim.world.hosts[1].listeners[0].auto_settle = true;
    start(&mut sim, 1);
    sim.run_until_idle()?;
    assert_eq!(
        outcomes(&mut sim),
        ["Unknown(PeerRestarted)", "NotDelivered(PeerRestarted)", "Done"]
    );
    sim.finish()
}

#[test]
fn a_sender_that_is_cut_short_reports_what_never_left() -> Test {
    let mut sim = allowing_failures(|_| (), |_| ());
    sim.on(1, |host, recorder| host.crash(recorder));
    sim.open([SMALL]);
    sim.run_for(TICK)?;
    sim.on(0, |host, recorder| (0..2).for_each(|_| host.advance_shutdown(true, recorder)));
    stop(&mut sim, 0)?;
    assert_eq!(outcomes(&mut sim), ["NotDelivered(DaemonLost)"]);
    sim.judge()
}

#[test]
fn a_peer_that_is_gone_delays_a_stop_but_little() -> Test {
    for (is_planned, most) in [(true, 5), (false, 100)] {
        let mut sim = traced(|_| (), |_| ());
        sim.open([SMALL]);
        sim.run_until_idle()?;
        sim.run_for(Span::millis(100))?;
        if is_planned {
            stop(&mut sim, 0)?;
            sim.run_for(LATENCY)?;
        } else {
            sim.on(0, |host, recorder| host.crash(recorder));
            sim.run_for(Span::secs(2))?;
        }
        assert!(stop(&mut sim, 1)? <= Span::millis(most), "planned: {is_planned}");
    }
    Ok(())
}
