//! What a link finds out about its path.

use amo_proto::PeerReport;

use super::*;

const BULK: MessageSpec = MessageSpec { len: 300_000, ..SMALL };

fn link(sim: &Sim) -> PeerReport {
    sim.world.hosts[0].shards[0].peers().next().unwrap()
}

/// A plain pair and an encrypted one, whose network carries datagrams up to `max_datagram`.
fn both(max_datagram: usize) -> [Sim; 2] {
    [&[][..], &[1]].map(|keys| {
        let mut sim = encryption::keyed(keys, keys, |_| ());
        (sim.network.max_datagram, sim.world.recorder.trace, sim.world.monitor) =
            (max_datagram, None, None);
        sim
    })
}

#[test]
fn the_size_rises_to_what_the_path_carries() -> Test {
    for (max_datagram, found) in [(1200, 1200), (1400, 1392), (1472, 1472), (9000, 8972)] {
        for mut sim in both(max_datagram) {
            sim.open([BULK; 60]);
            sim.run_until_idle()?;
            assert_eq!((link(&sim).datagram_size, link(&sim).segments_lost), (found, 0));
            sim.finish()?;
        }
    }
    Ok(())
}

#[test]
fn small_messages_cause_no_probes() -> Test {
    for mut sim in both(9000) {
        sim.open([SMALL; 20]);
        sim.finish()?;
        assert_eq!(sim.world.tally().get("size_probes_sent"), 0);
    }
    Ok(())
}

#[test]
fn a_transfer_completes_when_large_datagrams_stop_getting_through() -> Test {
    for mut sim in both(9000) {
        sim.open([BULK; 30]);
        while sim.world.hosts[0].shards[0].counters().outcomes_done < 15 {
            sim.step(Time::NEVER)?;
        }
        assert_eq!(link(&sim).datagram_size, 8972);
        sim.network.max_datagram = 1300;
        sim.run_until_idle()?;
        assert_eq!(link(&sim).datagram_size, 1252);
        assert!(sim.world.tally().get("segments_split") > 0);
        sim.finish()?;
    }
    Ok(())
}

#[test]
fn loss_does_not_keep_the_size_low() -> Test {
    for mut sim in both(1472) {
        sim.network.conditions.loss = 0.15;
        sim.open([BULK; 10]);
        sim.run_until_idle()?;
        let segments = sim.world.hosts[0].shards[0].counters().segments_sent;
        assert!(segments < 10 * BULK.len as u64 / 1350, "{segments} segments");
        sim.finish()?;
    }
    Ok(())
}

#[test]
fn congestion_marks_hold_the_window_down_with_no_loss() -> Test {
    let window = |mark| {
        let [_, mut sim] = both(1472);
        sim.network.conditions.mark = mark;
        sim.open([BULK; 10]);
        sim.run_until_idle()?;
        assert_eq!(link(&sim).segments_lost, 0);
        Ok(link(&sim).window)
    };
    assert!(window(0.02)? * 10 < window(0.0)?);
    Ok(())
}

#[test]
fn a_path_narrower_than_the_base_size_is_found_and_used() -> Test {
    for (max_datagram, found) in [(1192, 1172), (548, 548), (512, 512)] {
        for mut sim in both(max_datagram) {
            sim.open([BULK; 3]);
            sim.run_until_idle()?;
            assert_eq!(sim.world.tally().get("outcomes_done"), 3);
            assert_eq!(link(&sim).datagram_size, found);
            sim.finish()?;
        }
    }
    Ok(())
}

#[test]
fn an_outage_does_not_take_the_size_below_the_base() -> Test {
    for mut sim in both(1200) {
        sim.open([BULK; 10]);
        while sim.world.hosts[0].shards[0].counters().outcomes_done < 5 {
            sim.step(Time::NEVER)?;
        }
        sim.network.partitions.push(Partition {
            from: 0,
            to: 1,
            until: sim.world.now() + Span::secs(5),
        });
        sim.run_until_idle()?;
        assert_eq!(sim.world.tally().get("size_fallbacks"), 0);
        sim.finish()?;
    }
    Ok(())
}
