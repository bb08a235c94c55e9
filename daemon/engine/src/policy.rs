//! What each user may do: the settings that a reload replaces, with their names looked up.

use std::time::Duration;

use amo_config::{Config, Who};
use amo_proto::Params;
use amo_proto::durable::{self, SERVICE};
use anyhow::{Context, Result, bail};
use nix::unistd::{Group, User};

use crate::credentials::{Credentials, DAEMON_UID};
use crate::memory;

/// The users that a rule names, with their ids looked up.
#[derive(Default)]
struct Members {
    anyone: bool,
    users: Vec<u32>,
    groups: Vec<u32>,
}

/// One rule of the configuration. A setting that is `None` is left to less specific rules.
struct Rule {
    prefix: String,
    is_exact: bool,
    listen: Option<Members>,
    send: Option<Members>,
    shared: Option<bool>,
}

/// The rules and limits in force. It never changes: a reload makes a new one, and the node gives
/// that to every thread.
pub struct Policy {
    /// The rules, with the most specific first.
    rules: Vec<Rule>,
    /// How many clients may be attached.
    pub(crate) max_clients: usize,
    /// How many bytes of messages the node may hold.
    pub max_memory: usize,
    /// How many clients one user may have.
    pub clients_per_user: usize,
    /// How many senders one user may have.
    pub senders_per_user: usize,
    /// How many bytes of one user's messages the node may hold.
    pub memory_per_user: usize,
    /// This and `ring_size` apply only to clients that attach from now on.
    pub(crate) senders_per_client: usize,
    pub(crate) ring_size: usize,
    /// The longest that a shutdown waits for messages to settle.
    pub drain_time: Duration,
    /// The limits on durable streams.
    pub streams: durable::Limits,
    /// The protocol's settings, of which only the [`Params::LIMITS`] are applied.
    pub(crate) limits: Params,
}

impl Policy {
    /// The configuration keys that a policy is made from, besides [`Params::LIMITS`].
    pub const KEYS: &[&str] = &[
        "rules",
        "max_clients",
        "max_memory",
        "clients_per_user",
        "senders_per_user",
        "memory_per_user",
        "senders_per_client",
        "ring_size",
        "drain_time",
        "max_streams",
        "streams_per_user",
        "max_stored",
        "stored_per_user",
    ];

    /// Looks up the rules' users and groups, and works out the limits that `config` leaves open.
    pub fn new(config: &Config) -> Result<Self> {
        let resolve = |rule: &amo_config::Rule| {
            Rule::new(rule).with_context(|| format!("in the rule for {:?}", rule.service))
        };
        let mut rules = config.rules.iter().map(resolve).collect::<Result<Vec<_>>>()?;
        rules.sort_by_key(|rule| std::cmp::Reverse((rule.is_exact, rule.prefix.len())));
        // A message may be held twice, and a buffer may be twice as large as what it holds.
        let max_memory = config.max_memory.unwrap_or_else(|| memory::available() / 4);
        // Whatever one user does, an eighth is left for the others.
        let share = |quota: Option<usize>, whole: usize| quota.unwrap_or(whole - whole / 8);
        Ok(Self {
            rules,
            max_clients: config.max_clients,
            max_memory,
            clients_per_user: share(config.clients_per_user, config.max_clients),
            senders_per_user: share(config.senders_per_user, config.params.max_senders),
            memory_per_user: share(config.memory_per_user, max_memory),
            senders_per_client: config.senders_per_client,
            ring_size: config.ring_size,
            drain_time: config.drain_time.into(),
            streams: durable::Limits {
                max_streams: config.max_streams,
                streams_per_user: share(config.streams_per_user, config.max_streams),
                max_stored: config.max_stored as u64,
                stored_per_user: share(config.stored_per_user, config.max_stored) as u64,
                ..durable::Limits::default()
            },
            limits: config.params.clone(),
        })
    }

    /// Whether the rules let a client listen on `service`.
    pub fn may_listen(&self, credentials: &Credentials, service: &str) -> bool {
        self.allows(credentials, service, |rule| rule.listen.as_ref())
    }

    /// Whether the rules let a client send to `service`.
    pub fn may_send(&self, credentials: &Credentials, service: &str) -> bool {
        self.allows(credentials, service, |rule| rule.send.as_ref())
    }

    /// The most specific rule that has `field` decides. Only the daemon may use the streams'
    /// service, since a stream's requests name their own user and service.
    fn allows(
        &self,
        credentials: &Credentials,
        service: &str,
        field: fn(&Rule) -> Option<&Members>,
    ) -> bool {
        match service {
            SERVICE => credentials.uid == DAEMON_UID,
            _ => self.rules_for(service).find_map(field).is_none_or(|it| it.contains(credentials)),
        }
    }

    /// Whether different users may listen on `service` at once.
    pub(crate) fn is_shared(&self, service: &str) -> bool {
        self.rules_for(service).find_map(|rule| rule.shared).unwrap_or(false)
    }

    fn rules_for(&self, service: &str) -> impl Iterator<Item = &Rule> {
        self.rules.iter().filter(move |rule| {
            service.strip_prefix(&rule.prefix).is_some_and(|rest| rest.is_empty() || !rule.is_exact)
        })
    }
}

impl Rule {
    fn new(rule: &amo_config::Rule) -> Result<Self> {
        let prefix = rule.service.strip_suffix('*');
        Ok(Self {
            prefix: prefix.unwrap_or(&rule.service).into(),
            is_exact: prefix.is_none(),
            listen: rule.listen.as_deref().map(Members::new).transpose()?,
            send: rule.send.as_deref().map(Members::new).transpose()?,
            shared: rule.shared,
        })
    }
}

impl Members {
    fn new(list: &[Who]) -> Result<Self> {
        let mut this = Self::default();
        for who in list {
            match who {
                Who::Anyone => this.anyone = true,
                Who::User(name) => this.users.push(user_id(name)?),
                Who::Group(name) => this.groups.push(group_id(name)?),
                other => bail!("this amod does not know the kind of user {other:?}"),
            }
        }
        Ok(this)
    }

    fn contains(&self, credentials: &Credentials) -> bool {
        self.anyone
            || self.users.contains(&credentials.uid)
            || self.groups.iter().any(|group| credentials.groups.contains(group))
    }
}

fn user_id(name: &str) -> Result<u32> {
    look_up("user", name, || Ok(User::from_name(name)?.map(|user| user.uid.as_raw())))
}

/// The id of a group that is given by name or by number.
pub fn group_id(name: &str) -> Result<u32> {
    look_up("group", name, || Ok(Group::from_name(name)?.map(|group| group.gid.as_raw())))
}

fn look_up(kind: &str, name: &str, find: impl FnOnce() -> Result<Option<u32>>) -> Result<u32> {
    name.parse().or_else(|_| {
        find()
            .with_context(|| format!("cannot look up the {kind} {name:?}"))?
            .with_context(|| format!("there is no {kind} {name:?}; make it, or write its number"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_rule_with_the_setting_decides() {
        let mut loader = amo_config::Loader::default();
        let rules = r#"rules = [
            { service = "*", listen = [], send = ["@7"] },
            { service = "db", listen = ["root"] },
            { service = "db*", listen = [5], shared = true },
            { service = "db.open*", send = "*", shared = false },
        ]"#;
        loader.text("test", rules).unwrap();
        let policy = Policy::new(&loader.finish().unwrap()).unwrap();
        let user = |uid, groups: &[u32]| Credentials { pid: 0, uid, groups: groups.into() };
        let (root, five) = (user(0, &[0]), user(5, &[5, 7]));
        for (service, listen, send, shared) in [
            ("web", [false, false], [false, true], false),
            ("db", [true, false], [false, true], true),
            ("db2", [false, true], [false, true], true),
            ("db.open", [false, true], [true, true], false),
        ] {
            assert_eq!(
                [&root, &five].map(|credentials| policy.may_listen(credentials, service)),
                listen
            );
            assert_eq!(
                [&root, &five].map(|credentials| policy.may_send(credentials, service)),
                send
            );
            assert_eq!(policy.is_shared(service), shared, "{service}");
        }
    }
}
