//! What each user may do: the settings that a reload replaces, with their names looked up.

use std::time::Duration;

use amo_config::{Config, Who};
use amo_proto::Params;
use amo_proto::durable::{self, SERVICE};
use anyhow::{Context, Result, bail};
use nix::unistd::{Group, User};

use crate::credentials::{Credentials, DAEMON_UID};
use crate::memory;

#[derive(Default)]
struct Members {
    anyone: bool,
    users: Vec<u32>,
    groups: Vec<u32>,
}

struct Rule {
    stem: String,
    is_exact: bool,
    listen: Option<Members>,
    send: Option<Members>,
    shared: Option<bool>,
}

pub struct Policy {
    /// The most specific first.
    rules: Vec<Rule>,
    pub max_clients: usize,
    pub max_memory: usize,
    pub clients_per_user: usize,
    pub senders_per_user: usize,
    pub memory_per_user: usize,
    /// These two hold for those who attach from now on.
    pub(crate) senders_per_client: usize,
    pub ring_size: usize,
    pub drain_time: Duration,
    pub streams: durable::Limits,
    /// Only its [`Params::LIMITS`] are in force.
    pub limits: Params,
}

impl Policy {
    /// The keys that it is made from, besides [`Params::LIMITS`].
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

    pub fn new(config: &Config) -> Result<Self> {
        let resolve = |rule: &amo_config::Rule| {
            Rule::new(rule).with_context(|| format!("in the rule for {:?}", rule.service))
        };
        let mut rules = config.rules.iter().map(resolve).collect::<Result<Vec<_>>>()?;
        rules.sort_by_key(|rule| std::cmp::Reverse((rule.is_exact, rule.stem.len())));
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

    pub fn may_listen(&self, credentials: &Credentials, service: &str) -> bool {
        self.allows(credentials, service, |rule| rule.listen.as_ref())
    }

    pub fn may_send(&self, credentials: &Credentials, service: &str) -> bool {
        self.allows(credentials, service, |rule| rule.send.as_ref())
    }

    /// Streams name their own users and services, so only the daemon may carry them.
    fn allows(
        &self,
        credentials: &Credentials,
        service: &str,
        field: fn(&Rule) -> Option<&Members>,
    ) -> bool {
        match service {
            SERVICE => credentials.uid == DAEMON_UID,
            _ => self.about(service).find_map(field).is_none_or(|it| it.has(credentials)),
        }
    }

    /// Whether different users may listen on it at once.
    pub(crate) fn is_shared(&self, service: &str) -> bool {
        self.about(service).find_map(|rule| rule.shared).unwrap_or(false)
    }

    fn about(&self, service: &str) -> impl Iterator<Item = &Rule> {
        self.rules.iter().filter(move |rule| {
            service.strip_prefix(&rule.stem).is_some_and(|rest| rest.is_empty() || !rule.is_exact)
        })
    }
}

impl Rule {
    fn new(rule: &amo_config::Rule) -> Result<Self> {
        let stem = rule.service.strip_suffix('*');
        Ok(Self {
            stem: stem.unwrap_or(&rule.service).into(),
            is_exact: stem.is_none(),
            listen: rule.listen.as_deref().map(Members::new).transpose()?,
            send: rule.send.as_deref().map(Members::new).transpose()?,
            shared: rule.shared,
        })
    }
}

impl Members {
    fn new(list: &[Who]) -> Result<Self> {
        let mut this = Self::default();
        for credentials in list {
            match credentials {
                Who::Anyone => this.anyone = true,
                Who::User(name) => this.users.push(user_id(name)?),
                Who::Group(name) => this.groups.push(group_id(name)?),
                other => bail!("this amod does not know the kind of user {other:?}"),
            }
        }
        Ok(this)
    }

    fn has(&self, credentials: &Credentials) -> bool {
        self.anyone
            || self.users.contains(&credentials.uid)
            || self.groups.iter().any(|group| credentials.groups.contains(group))
    }
}

fn user_id(name: &str) -> Result<u32> {
    look_up("user", name, || Ok(User::from_name(name)?.map(|user| user.uid.as_raw())))
}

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
    fn the_most_specific_rule_that_speaks_decides() {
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
