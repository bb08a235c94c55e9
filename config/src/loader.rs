//! Gathers settings from a file and the command line, and reports where a bad one was set.

use std::collections::HashMap;
use std::path::Path;

use toml::de::{DeTable, DeValue};
use toml::{Table, Value};

use crate::text::{self, line_at};
use crate::values::NO_INTERFACE;
use crate::{Config, keys};

/// A setting that cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {problem}")]
#[non_exhaustive]
pub struct ConfigError {
    /// The file and line, or the option.
    pub place: String,
    /// The key, what is wrong with it, and the fix.
    pub problem: String,
}

impl ConfigError {
    /// Both fields quote the user's input, so any cluster key in them is hidden.
    fn new(place: &str, problem: &str) -> Self {
        Self { place: keys::redact(place), problem: keys::redact(problem) }
    }

    /// Whether an address names a network interface that this host does not have, or not yet.
    #[doc(hidden)]
    pub fn is_missing_interface(&self) -> bool {
        self.problem.ends_with(NO_INTERFACE)
    }
}

/// Builds a [`Config`] from the defaults. A later setting overrides an earlier one.
#[derive(Clone, Debug, Default)]
pub struct Loader {
    config: Config,
    /// Where each key was last set.
    places: HashMap<String, String>,
}

impl Loader {
    /// Applies a config file.
    pub fn file(&mut self, path: &Path) -> Result<(), ConfigError> {
        let name = escape_controls(&path.to_string_lossy());
        match text::read(path) {
            Ok(text) => self.text(&name, &text),
            Err(error) => Err(ConfigError::new(&name, &format!("cannot read it: {error}"))),
        }
    }

    /// Applies the text of a config file.
    pub fn text(&mut self, name: &str, text: &str) -> Result<(), ConfigError> {
        let place = |offset| format!("{name}:{}", line_at(text, offset));
        let syntax_error = |error: toml::de::Error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = text.lines().nth(line_at(text, offset) - 1).unwrap_or_default();
            let problem = format!(
                "{}: {}{}",
                escape_controls(line.trim()),
                escape_controls(error.message()),
                syntax_hint(line, error.message())
            );
            ConfigError::new(&place(offset), &problem)
        };
        let spans = DeTable::parse(text).map_err(syntax_error)?;
        let values: Table = text.parse().map_err(syntax_error)?;
        let mut found = Vec::new();
        flatten("", spans.get_ref(), &values, &mut found);
        found.sort_by_key(|&(offset, ..)| offset);
        found
            .into_iter()
            .try_for_each(|(offset, key, value)| self.apply(&key, value, place(offset)))
    }

    /// Applies `KEY=VALUE`, from `--set`. Text needs no quotes.
    pub fn assign(&mut self, assignment: &str) -> Result<(), ConfigError> {
        let place = format!("--set {}", escape_controls(assignment));
        let Some((key, value)) = assignment.split_once('=') else {
            return Err(ConfigError::new(&place, "write --set KEY=VALUE"));
        };
        self.apply(key.trim(), &value.trim().parse().unwrap_or_else(|_| value.trim().into()), place)
    }

    /// Applies the command-line option that is named after `key`.
    pub fn option(&mut self, key: &str, value: impl Into<Value>) -> Result<(), ConfigError> {
        self.apply(key, &value.into(), format!("--{}", key.replace('_', "-")))
    }

    fn apply(&mut self, key: &str, value: &Value, place: String) -> Result<(), ConfigError> {
        let problem = match self.config.set(key, value) {
            Some(Ok(())) => {
                self.places.insert(key.into(), place);
                return Ok(());
            }
            Some(Err(fix)) => {
                format!("{key} cannot be {}; {fix}", escape_controls(&value.to_string()))
            }
            None => format!("there is no key {key:?}; {}", suggest_key(key)),
        };
        Err(ConfigError::new(&place, &problem))
    }

    /// Checks the settings against every bound, and returns them.
    pub fn finish(self) -> Result<Config, ConfigError> {
        let Err(violation) = self.config.check() else { return Ok(self.config) };
        let set =
            violation.settings.iter().find_map(|&key| Some((key, self.places.get(key)?.clone())));
        let (key, place) =
            set.unwrap_or((violation.settings[0], "a default that other settings rule out".into()));
        Err(ConfigError::new(&place, &format!("{key}: {violation}")))
    }
}

/// Lists each setting's offset in the text, its dotted key and its value.
fn flatten<'a>(
    prefix: &str,
    spans: &DeTable<'_>,
    values: &'a Table,
    found: &mut Vec<(usize, String, &'a Value)>,
) {
    for (key, spanned) in spans {
        let name = format!("{prefix}{}", key.get_ref());
        match (spanned.get_ref(), &values[key.get_ref().as_ref()]) {
            (DeValue::Table(spans), Value::Table(values)) if !values.is_empty() => {
                flatten(&format!("{name}."), spans, values, found);
            }
            (_, value) => found.push((key.span().start, name, value)),
        }
    }
}

/// The likely fix for a line that is not valid TOML.
fn syntax_hint(line: &str, message: &str) -> &'static str {
    if keys::is_key(line) {
        "; that is a key, so name this file in --key-file"
    } else if line.contains(['“', '”', '‘', '’']) {
        "; use straight quotes"
    } else if line.contains(|c: char| {
        (c.is_whitespace() && !c.is_ascii()) || c == '\u{feff}' || c == '\u{200b}'
    }) {
        "; the line holds an invisible character that is not a plain space"
    } else if message.contains("duplicate") {
        "; set each key once"
    } else {
        "; write key = value, with text, times and sizes in quotes"
    }
}

/// The likely fix for a key that does not exist.
fn suggest_key(key: &str) -> String {
    let last = key.rsplit('.').next().unwrap_or(key);
    if key.starts_with("rules.") || key == "rule" {
        return "start each rule with [[rules]]".into();
    }
    if Config::KEYS.contains(&last) {
        return format!("put {last} at the top of the file, outside any table");
    }
    let similarity = |known: &&str| strsim::jaro_winkler(&key.to_lowercase(), known);
    match Config::KEYS.iter().copied().max_by(|a, b| similarity(a).total_cmp(&similarity(b))) {
        Some(nearest) if similarity(&nearest) > 0.75 => format!("did you mean {nearest}?"),
        _ => "`amo check-config /dev/null` lists the keys".into(),
    }
}

/// Escapes control characters, so that quoted input cannot send commands to a terminal.
fn escape_controls(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() })
        .collect()
}
