//! Access rules: who on this host may listen on, or send to, which services.

use std::fmt;

use toml::{Table, Value};

use crate::values::{Format, Standard, as_text};

/// The users that one entry of a rule admits. A user or a group is given as a name or a number,
/// which the daemon looks up.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Who {
    /// `*`
    Anyone,
    /// `name`
    User(String),
    /// `@name`
    Group(String),
}

/// Who may use some services. A field that is `None` is decided by a less specific rule.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rule {
    /// A service's name, or a prefix followed by `*`.
    pub service: String,
    /// Who may listen on these services.
    pub listen: Option<Vec<Who>>,
    /// Who may send to these services, on any host.
    pub send: Option<Vec<Who>>,
    /// Whether different users may listen on one of these services at once.
    pub shared: Option<bool>,
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Anyone => f.write_str("*"),
            Self::User(name) => f.write_str(name),
            Self::Group(name) => write!(f, "@{name}"),
        }
    }
}

impl Format<Who> for Standard {
    fn parse(value: &Value) -> Result<Who, String> {
        let text = as_text(value);
        match text.strip_prefix('@') {
            _ if text == "*" => Ok(Who::Anyone),
            _ if text.trim_start_matches('@').is_empty() => {
                Err("write a user, @group or * in quotes, or [] for nobody".into())
            }
            Some(group) => Ok(Who::Group(group.into())),
            None => Ok(Who::User(text)),
        }
    }
    fn to_toml(value: &Who) -> Option<Value> {
        Some(value.to_string().into())
    }
}

impl Format<Rule> for Standard {
    fn parse(value: &Value) -> Result<Rule, String> {
        const EXPECTED: &str = "start each rule with [[rules]], and give it a service and at least \
            one of listen, send and shared";
        let table = value.as_table().ok_or(EXPECTED)?;
        let fields = ["service", "listen", "send", "shared"];
        if let Some(unknown) = table.keys().find(|key| !fields.contains(&key.as_str())) {
            return Err(format!(
                "a rule has service, listen, send and shared, not {unknown:?}; put other settings \
                 above the first rule"
            ));
        }
        let service = table.get("service").map(as_text).ok_or(EXPECTED)?;
        let prefix = service.strip_suffix('*').unwrap_or(&service);
        if service != "*" {
            amo_ring::check_service(prefix).map_err(|problem| format!("{service:?}: {problem}"))?;
        }
        if prefix.contains('*') {
            return Err(format!("in {service:?}, put * at the end only"));
        }
        let list = |key| table.get(key).map(<Self as Format<Vec<Who>>>::parse).transpose();
        let shared = table.get("shared").map(<Self as Format<bool>>::parse).transpose()?;
        match (list("listen")?, list("send")?, shared) {
            (None, None, None) => Err(EXPECTED.into()),
            (listen, send, shared) => Ok(Rule { service, listen, send, shared }),
        }
    }

    fn to_toml(rule: &Rule) -> Option<Value> {
        let mut table = Table::from_iter([("service".into(), rule.service.as_str().into())]);
        for (key, list) in [("listen", &rule.listen), ("send", &rule.send)] {
            if let Some(list) = list {
                let names: Vec<_> = list.iter().map(Who::to_string).collect();
                table.insert(key.into(), names.into());
            }
        }
        table.extend(rule.shared.map(|shared| ("shared".into(), shared.into())));
        Some(table.into())
    }
}

/// Finds a service that has more than one rule.
pub(crate) fn duplicate_service(rules: &[Rule]) -> Option<&str> {
    let mut seen = std::collections::HashSet::new();
    rules.iter().map(|rule| rule.service.as_str()).find(|&service| !seen.insert(service))
}
