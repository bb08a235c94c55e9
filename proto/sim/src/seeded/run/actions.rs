//! The random actions of a run: what applications and operators do, and the faults.

use amo_proto::{Admission, Identity, Incarnation, InitiatorId, Params, Span, Stamp};

use super::{Run, Task};
use crate::network::{Partition, up_to};
use crate::seeded::plan::{disagree, one_in, pick};
use crate::world::{Listener, Lookup, MessageSpec};

type Action = fn(&mut Run, usize);

/// The actions that must not make any message fail, each with its name and usual weight.
const HARMLESS: [(&str, u32, Action); 6] = [
    ("sends", 12, Run::send),
    ("brief_senders", 6, Run::one_shot_sender),
    ("replays", 8, Run::replay),
    ("forgeries", 4, Run::forge),
    ("key_rotations", 4, Run::rotate_keys),
    ("idle_closes", 2, Run::close_idle),
];

/// The actions that may make messages fail.
const HARMFUL: [(&str, u32, Action); 14] = [
    ("daemon_crashes", 3, Run::crash),
    ("planned_stops", 3, Run::shut_down),
    ("limit_changes", 1, Run::change_limits),
    ("sender_deaths", 1, Run::kill_sender),
    ("listener_deaths", 2, Run::lose_listener),
    ("dropped_messages", 1, Run::drop_message),
    ("partitions", 2, Run::partition),
    ("narrowings", 2, Run::change_mtu),
    ("pauses", 1, Run::pause),
    ("address_moves", 2, Run::move_address),
    ("clock_steps", 1, Run::step_clock),
    ("disk_stalls", 1, Run::stall_disk),
    ("lookup_failures", 1, Run::break_lookup),
    ("reconfigurations", 1, Run::reconfigure),
];

/// The names under which actions are counted.
pub fn action_names() -> impl Iterator<Item = &'static str> {
    HARMLESS.iter().chain(&HARMFUL).map(|&(name, ..)| name)
}

impl Run {
    /// A run leaves some kinds of action out and favours others, which reaches corners that an even
    /// mixture does not.
    pub(super) fn choose_actions(&mut self) -> Vec<(&'static str, Action)> {
        let harmful = if self.plan.has_faults { &HARMFUL[..] } else { &[] };
        let mut weighted = vec![("sends", Self::send as Action); 3];
        for &(name, weight, act) in HARMLESS.iter().chain(harmful) {
            let copies = weight * pick(&mut self.rng, &[0, 0, 1, 1, 3]);
            let is_possible = match name {
                "replays" => self.plan.duplicates,
                "forgeries" => self.plan.duplicates && self.plan.encrypted,
                "key_rotations" => self.plan.encrypted,
                _ => true,
            };
            if is_possible {
                weighted.extend((0..copies).map(|_| (name, act)));
            }
        }
        if self.plan.churn {
            weighted.extend(vec![
                ("brief_senders", Self::one_shot_sender as Action);
                weighted.len() * 2
            ]);
        }
        weighted
    }

    /// A random delay from zero to two waits. Most are short.
    pub(super) fn random_delay(&mut self) -> Span {
        let max = self.plan.params.wait * 2 / pick(&mut self.rng, &[1, 8, 40, 400]);
        up_to(&mut self.rng, max)
    }

    fn spec(&mut self) -> MessageSpec {
        let max_len = if one_in(&mut self.rng, 3) { self.plan.max_len } else { 3 };
        MessageSpec {
            len: self.rng.usize(..=max_len),
            call: self.rng.bool(),
            timeout: one_in(&mut self.rng, 8).then(|| self.random_delay()),
            gap: if one_in(&mut self.rng, 10) { self.rng.u64(..40) } else { 0 },
        }
    }

    pub(super) fn new_sender(&mut self, host: usize) -> usize {
        // Most traffic meets at one service of one address.
        let rng = &mut self.rng;
        let to = self.addresses[if one_in(rng, 5) { rng.usize(..self.plan.hosts) } else { 1 }];
        let index = self.sim.world.add_sender(host, to, one_in(rng, 6).into());
        let sender = &mut self.sim.world.hosts[host].senders[index];
        sender.owner = one_in(rng, 8).into();
        sender.shard = if one_in(rng, 3) { rng.usize(..4) } else { 0 };
        if one_in(rng, 10) {
            // An id from long ago, whose numbers are about to wrap.
            let initiator = InitiatorId::in_lane(u128::from(sender.name + 1000) << 8, rng.u8(..));
            let number =
                Incarnation((self.plan.params.incarnation_modulus.get() - rng.u64(1..=2)) as u32);
            sender.identity = Some(Identity { initiator, number, stamp: Stamp(0) });
        }
        sender.room = if one_in(rng, 5) { 1 } else { u32::MAX };
        index
    }

    fn open_sender(&mut self, host: usize) -> Option<usize> {
        let senders = self.sim.world.hosts[host].senders.iter().enumerate();
        let open: Vec<_> = senders.filter(|(_, it)| !it.closing).map(|(index, _)| index).collect();
        self.rng.choice(open)
    }

    fn send(&mut self, host: usize) {
        let sender = self.open_sender(host).filter(|_| !one_in(&mut self.rng, 10));
        let sender = sender.unwrap_or_else(|| self.new_sender(host));
        for _ in 0..pick(&mut self.rng, &[1, 1, 2, 5]) {
            let spec = self.spec();
            self.sim.on(host, |host, _| host.senders[sender].backlog.push_back(spec));
        }
    }

    /// A process that sends once and exits, so that its id passes to the next.
    fn one_shot_sender(&mut self, host: usize) {
        let (sender, spec) = (self.new_sender(host), self.spec());
        self.sim.on(host, |host, _| host.senders[sender].backlog.push_back(spec));
        self.sim.world.hosts[host].senders[sender].closing =
            self.plan.has_faults && self.rng.bool();
        self.closing_when_idle.push((host, sender));
    }

    fn close_idle(&mut self, host: usize) {
        let sender = self.open_sender(host);
        self.closing_when_idle.extend(sender.map(|sender| (host, sender)));
    }

    fn replay(&mut self, _: usize) {
        let now = self.sim.world.now();
        for packet in self.sim.network.pick_replays(now).to_vec() {
            self.sim.inject(now, packet);
        }
    }

    /// Replays packets with a bit changed, or from another host's address.
    fn forge(&mut self, _: usize) {
        let now = self.sim.world.now();
        for mut packet in self.sim.network.pick_replays(now).to_vec() {
            let mut bytes = packet.bytes.to_vec();
            match self.rng.u8(..3) {
                0 => packet.from = pick(&mut self.rng, &self.addresses),
                1 => bytes[self.rng.usize(..17)] ^= 1 << self.rng.u8(..8),
                _ => bytes[self.rng.usize(..packet.bytes.len())] ^= 1 << self.rng.u8(..8),
            }
            packet.bytes = bytes.into();
            self.sim.inject(now, packet);
        }
    }

    /// A few more hosts take the next of the three steps: accept a new key, use it, drop the old.
    ///
    /// Dropping a key ends its sessions and handshakes, so rotations in quick succession can keep a
    /// link down for a whole wait. Only a run with faults has those.
    fn rotate_keys(&mut self, _: usize) {
        for _ in 0..self.rng.u8(1..6) {
            let (step, host) = (self.key_steps / self.plan.hosts, self.key_steps % self.plan.hosts);
            let now = self.sim.world.now();
            if step % 3 == 2 {
                self.next_rotation = now + self.plan.params.wait;
            } else if now < self.next_rotation && !self.plan.has_faults {
                return;
            }
            let (old, new) = ((step / 3) as u8, (step / 3 + 1) as u8);
            let keys = &[vec![old, new], vec![new, old], vec![new]][step % 3];
            self.sim.on(host, |host, recorder| {
                recorder.note(host.index, format_args!("has keys {keys:?}"));
                host.set_keys(keys);
            });
            self.key_steps += 1;
        }
    }

    /// The network starts, or stops, dropping large datagrams.
    fn change_mtu(&mut self, _: usize) {
        self.sim.network.max_datagram = pick(&mut self.rng, &[1200, 1200, 1400, usize::MAX]);
    }

    fn crash(&mut self, _: usize) {
        let host = self.victim();
        if self.sim.world.hosts[host].is_up() {
            self.sim.on(host, |host, recorder| host.crash(recorder));
            self.schedule(host, Task::Restart);
        }
    }

    /// A shutdown, which a bad network or a slow listener can make as costly as a crash.
    fn shut_down(&mut self, _: usize) {
        let host = self.victim();
        if self.sim.world.hosts[host].is_up() && self.sim.world.hosts[host].shutdown_stage.is_none()
        {
            self.sim.on(host, |host, recorder| host.advance_shutdown(false, recorder));
            self.continue_shutdown(host);
        }
    }

    /// A reload lowers the limits on a daemon's tables, for a while.
    fn change_limits(&mut self, _: usize) {
        let host = self.victim();
        let mut low = self.settings[host].clone();
        (low.max_unsettled, low.max_connections, low.max_links) = (1, 1, 2);
        (low.cache_entries, low.spare_ids) = (1, self.rng.usize(..2));
        self.set_limits(host, &low);
        self.schedule(host, Task::RestoreLimits);
    }

    pub(super) fn set_limits(&mut self, host: usize, limits: &Params) {
        self.sim.on(host, |host, _| host.shards.iter_mut().for_each(|it| it.set_limits(limits)));
    }

    fn kill_sender(&mut self, host: usize) {
        if let Some(sender) = self.open_sender(host) {
            self.sim.on(host, |host, recorder| host.senders[sender].kill(recorder));
        }
    }

    pub(super) fn add_listener(&mut self, host: usize, service: usize) {
        let own = self.sim.world.hosts[host].listeners.len() as u64 + 1;
        let reader = host as u64 | if self.has_two_listeners { own << 8 } else { 0 };
        let mut listener = Listener::new(service, reader);
        listener.auto_settle = self.rng.bool();
        listener.capacity = pick(&mut self.rng, &[1, 2, usize::MAX]);
        listener.reply_len = self.rng.usize(..=self.plan.max_len);
        self.sim.on(host, |host, _| host.listeners.push(listener));
    }

    fn lose_listener(&mut self, _: usize) {
        let host = self.victim();
        let listeners = self.sim.world.hosts[host].listeners.iter().enumerate();
        let live: Vec<_> =
            listeners.filter(|(_, it)| it.is_listening()).map(|(n, it)| (n, it.service)).collect();
        let Some((listener, service)) = self.rng.choice(live) else { return };
        if self.rng.bool() {
            self.sim.on(host, |host, recorder| host.kill_listener(listener, recorder));
        } else {
            self.sim.on(host, |host, recorder| host.stop_listener(listener, recorder));
            self.schedule(host, Task::KillListener(listener));
        }
        self.schedule(host, Task::Listen(service));
    }

    fn drop_message(&mut self, _: usize) {
        let host = self.victim();
        self.sim.on(host, |host, recorder| {
            if let Some(listener) = host.listeners.iter_mut().find(|it| it.unsettled() > 0) {
                listener.settle(host.index, 0, false, recorder);
            }
        });
    }

    fn partition(&mut self, host: usize) {
        let (other, until) = (self.victim(), self.sim.world.now() + self.random_delay());
        let ways = [
            Partition { from: host, to: other, until },
            Partition { from: other, to: host, until },
        ];
        self.sim
            .network
            .partitions
            .extend(pick(&mut self.rng, &[&ways[..1], &ways[1..], &ways[..]]));
    }

    fn pause(&mut self, _: usize) {
        let (host, until) = (self.victim(), self.sim.world.now() + self.random_delay());
        self.sim.pause(host, until);
    }

    fn move_address(&mut self, _: usize) {
        self.nodes_changed = true;
        self.sim.world.swap_addresses(1, self.plan.hosts - 1 - usize::from(self.plan.hosts == 2));
    }

    fn step_clock(&mut self, _: usize) {
        let (host, step) = (self.victim(), self.random_delay().0 as i64);
        let skew = pick(&mut self.rng, &[-step, 0, step]);
        self.sim.on(host, |host, recorder| {
            recorder
                .note(host.index, format_args!("wall clock is set {} ms off", skew / 1_000_000));
            host.clock.skew = skew;
        });
    }

    fn stall_disk(&mut self, _: usize) {
        let host = self.victim();
        self.sim.world.hosts[host].disk_stalled = true;
        self.schedule(host, Task::ResumeDisk);
    }

    fn break_lookup(&mut self, host: usize) {
        let Some(sender) = self.open_sender(host) else { return };
        let lookup = pick(&mut self.rng, &[Lookup::Pending, Lookup::Failed]);
        self.sim.on(host, |host, _| host.senders[sender].resolve(lookup));
        self.schedule(host, Task::Resolve(sender));
    }

    /// A restart with other settings.
    fn reconfigure(&mut self, _: usize) {
        let index = self.victim();
        if !self.sim.world.hosts[index].is_up() {
            return;
        }
        self.sim.on(index, |host, recorder| host.crash(recorder));
        self.schedule(index, Task::Restart);
        let host = &mut self.sim.world.hosts[index];
        match self.rng.u8(..3) {
            0 => disagree(&mut self.rng, &mut host.params),
            1 => host.params.max_message = (self.plan.max_len / 2).max(3),
            _ => {
                host.params.admission = pick(&mut self.rng, &Admission::ALL);
                host.params.trust_packet_lifetime &= host.params.admission == Admission::Cached;
                self.renew_node(index);
            }
        }
        if self.sim.world.hosts[index].params.check().is_err() {
            self.sim.world.hosts[index].params = self.settings[index].clone();
            self.renew_node(index);
        }
    }

    /// Rule 4: another admission makes another node.
    pub(super) fn renew_node(&mut self, host: usize) {
        self.nodes_changed = true;
        self.sim.world.hosts[host].renew_node();
    }

    /// Any host, but most often the one that most traffic goes to.
    fn victim(&mut self) -> usize {
        let busiest = self.sim.world.host_at(self.addresses[1]).filter(|_| self.rng.bool());
        busiest.unwrap_or_else(|| self.rng.usize(..self.plan.hosts))
    }
}
