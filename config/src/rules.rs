//! Access rules: who on this host may listen on, or send to, which services.

use std::fmt;

use toml::{Table, Value};

use crate::values::{Form, Plain, text};

/// Some users. Each is a name or a number, which the daemon looks up.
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

/// Who may use some services. What it leaves unset is left to a less specific rule.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rule {
    /// A service's name, or the start of names and then `*`.
    pub service: String,
    /// Who may listen on them.
    pub listen: Option<Vec<Who>>,
    /// Who may send to them, on any host.
    pub send: Option<Vec<Who>>,
    /// Whether different users may listen on one of them at once.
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

impl Form<Who> for Plain {
    fn read(value: &Value) -> Result<Who, String> {
        let text = text(value);
        match text.strip_prefix('@') {
            _ if text == "*" => Ok(Who::Anyone),
            _ if text.trim_start_matches('@').is_empty() => {
                Err("write a user, @group or * in quotes, or [] for nobody".into())
            }
            Some(group) => Ok(Who::Group(group.into())),
            None => Ok(Who::User(text)),
        }
    }
    fn show(value: &Who) -> Option<Value> {
        Some(value.to_string().into())
    }
}

impl Form<Rule> for Plain {
    fn read(value: &Value) -> Result<Rule, String> {
        const SHAPE: &str = "start each rule with [[rules]], and give it a service and at least \
            one of listen, send and shared";
        let table = value.as_table().ok_or(SHAPE)?;
        let fields = ["service", "listen", "send", "shared"];
        if let Some(stray) = table.keys().find(|key| !fields.contains(&key.as_str())) {
            return Err(format!(
                "a rule has service, listen, send and shared, not {stray:?}; put other settings \
                 above the first rule"
            ));
        }
        let service = table.get("service").map(text).ok_or(SHAPE)?;
        let stem = service.strip_suffix('*').unwrap_or(&service);
        if service != "*" {
            amo_ring::check_service(stem).map_err(|problem| format!("{service:?}: {problem}"))?;
        }
        if stem.contains('*') {
            return Err(format!("in {service:?}, put * at the end only"));
        }
        let list = |key| table.get(key).map(<Self as Form<Vec<Who>>>::read).transpose();
        let shared = table.get("shared").map(<Self as Form<bool>>::read).transpose()?;
        match (list("listen")?, list("send")?, shared) {
            (None, None, None) => Err(SHAPE.into()),
            (listen, send, shared) => Ok(Rule { service, listen, send, shared }),
        }
    }

    fn show(rule: &Rule) -> Option<Value> {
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

/// A service that has more than one rule.
pub(crate) fn repeated(rules: &[Rule]) -> Option<&str> {
    let mut seen = std::collections::HashSet::new();
    rules.iter().map(|rule| rule.service.as_str()).find(|&service| !seen.insert(service))
}
