//! One event as one line. Nothing in a value can end the line, or steer a terminal.

use std::fmt::{self, Write};
use std::time::SystemTime;

use amo_status::escape::escape_json;
use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::{Event, Level};

/// A longer value is cut to this many bytes.
const MAX_VALUE: usize = 2048;

#[derive(Clone, Copy)]
pub(super) struct Style {
    pub(super) is_json: bool,
    /// The journal takes a priority from the start of a line, and adds its own time.
    pub(super) is_journal: bool,
}

pub(super) struct Line {
    time: SystemTime,
    level: Level,
    message: String,
    fields: Map<String, Value>,
}

impl Line {
    pub(super) fn of(event: &Event<'_>, suppressed: u64) -> Self {
        let (time, level) = (SystemTime::now(), *event.metadata().level());
        let mut line = Self { time, level, message: String::new(), fields: Map::new() };
        event.record(&mut line);
        line.fields.extend((suppressed > 0).then(|| ("suppressed".into(), suppressed.into())));
        line
    }

    pub(super) fn render(self, style: Style) -> String {
        let time = humantime::format_rfc3339_micros(self.time.max(SystemTime::UNIX_EPOCH));
        let (priority, level) = match self.level {
            Level::ERROR => (3, "error"),
            Level::WARN => (4, "warn"),
            Level::INFO => (6, "info"),
            _ => (7, "debug"),
        };
        let mut text = if style.is_journal { format!("<{priority}>") } else { String::new() };
        if style.is_json {
            let head = [("time", time.to_string()), ("level", level.into())];
            let head = head.into_iter().chain([("message", self.message)]);
            let all = head.map(|(name, value)| (name.into(), value.into())).chain(self.fields);
            text += &Value::Object(all.collect()).to_string();
        } else {
            if !style.is_journal {
                let _ = write!(text, "{time} {:>5} ", self.level);
            }
            text += &self.message;
            self.fields.iter().for_each(|(name, value)| write_field(&mut text, name, value));
        }
        escape_json(&text) + "\n"
    }

    fn add(&mut self, field: &Field, value: impl Into<Value>) {
        self.fields.insert(field.name().into(), value.into());
    }
}

fn write_field(text: &mut String, name: &str, value: &Value) {
    let is_plain = |c: char| c.is_ascii_graphic() && !"\"=\\".contains(c);
    let _ = match value.as_str().filter(|word| !word.is_empty() && word.chars().all(is_plain)) {
        Some(word) => write!(text, " {name}={word}"),
        None => write!(text, " {name}={value}"),
    };
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        let end = (0..=value.len().min(MAX_VALUE)).rfind(|&end| value.is_char_boundary(end));
        let kept = &value[..end.unwrap_or(0)];
        let text = [kept, if kept.len() < value.len() { "…" } else { "" }].concat();
        if field.name() == "message" { self.message = text } else { self.add(field, text) }
    }

    /// A path or a name comes in quotes, and would otherwise get a second pair.
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let text = format!("{value:?}");
        let unquoted = serde_json::from_str::<String>(&text).ok();
        self.record_str(field, &unquoted.unwrap_or(text));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ODD: &str = "a\n\"b\" \x1b[2J\u{9b}\u{202e}";

    fn render(is_json: bool, is_journal: bool) -> String {
        let fields = [("name".into(), ODD.into()), ("pid".into(), 7.into())].into_iter().collect();
        let (time, level) = (SystemTime::UNIX_EPOCH, Level::WARN);
        Line { time, level, message: "two\nlines".into(), fields }
            .render(Style { is_json, is_journal })
    }

    #[test]
    fn any_text_stays_on_its_line_and_in_its_field() {
        let rest = r#"two\u000alines name="a\n\"b\" \u001b[2J\u009b\u202e" pid=7"#;
        assert_eq!(render(false, false), format!("1970-01-01T00:00:00.000000Z  WARN {rest}\n"));
        assert_eq!(render(false, true), format!("<4>{rest}\n"));
        let json = render(true, false);
        assert!(json.trim_end().bytes().all(|byte| (b' '..=b'~').contains(&byte)), "{json}");
        let expected = serde_json::json!({
            "time": "1970-01-01T00:00:00.000000Z", "level": "warn", "message": "two\nlines",
            "name": ODD, "pid": 7,
        });
        assert_eq!(serde_json::from_str::<Value>(&json).unwrap(), expected);
    }
}
