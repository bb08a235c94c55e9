//! Escaping for text that users and peers supply, wherever it is shown: at a terminal, in the log,
//! in JSON or in metrics.

use std::fmt::Write;

use unicode_properties::GeneralCategory::{Control, Format, LineSeparator, ParagraphSeparator};
use unicode_properties::UnicodeGeneralCategory;

/// Whether a character can control a terminal, end a line, or hide or reorder the text around it.
fn needs_escape(c: char) -> bool {
    !matches!(c, ' '..='~')
        && matches!(c.general_category(), Control | Format | LineSeparator | ParagraphSeparator)
}

/// Escapes such characters as Rust does, as in `\n` and `\u{202e}`.
pub fn escape(text: &str) -> String {
    escape_except(text, &[])
}

/// The same as [`escape`], but leaves the characters in `kept` as they are.
pub fn escape_except(text: &str, kept: &[char]) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if needs_escape(c) && !kept.contains(&c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// The same as [`escape`], but keeps line feeds, and never gives one result for two texts. That
/// suits a metric's label, since two series must not share a name.
pub fn escape_label(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for (index, c) in text.char_indices() {
        if (needs_escape(c) && c != '\n') || text[index..].starts_with("\\u{") {
            escaped.extend(c.escape_unicode());
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// Escapes such characters as JSON does, so a line of compact JSON keeps its meaning.
pub fn escape_json(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len() + 1);
    for c in text.chars() {
        if needs_escape(c) {
            for unit in c.encode_utf16(&mut [0; 2]) {
                let _ = write!(escaped, "\\u{unit:04x}");
            }
        } else {
            escaped.push(c);
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    /// C0 and C1 controls, every bidirectional control, separators, invisible characters and a tag.
    const UNSAFE: &str = "\0\r\x1b\x7f\u{85}\u{9b}\u{61c}\u{200e}\u{200f}\u{202a}\u{202b}\u{202c}\
        \u{202d}\u{202e}\u{2066}\u{2067}\u{2068}\u{2069}\u{2028}\u{2029}\u{ad}\u{200b}\u{2060}\
        \u{feff}\u{e0041}";

    #[test]
    fn every_form_escapes_the_whole_kind_and_keeps_ordinary_text() {
        let ordinary = "é e\u{301} שלום 日本 ❤\u{fe0f} \"a\\b\"";
        for form in [escape, escape_label, escape_json] {
            assert!(form(UNSAFE).bytes().all(|byte| byte.is_ascii_graphic()), "{}", form(UNSAFE));
            assert_eq!(form(ordinary), ordinary);
        }
        assert_eq!(escape("\t\x1b\u{202e}"), r"\t\u{1b}\u{202e}");
        assert_eq!(escape_except("\t\n", &['\t']), "\t\\n");
    }

    #[test]
    fn json_keeps_its_meaning() {
        let line = escape_json(&serde_json::to_string(UNSAFE).unwrap());
        assert_eq!(serde_json::from_str::<String>(&line).unwrap(), UNSAFE);
    }

    #[test]
    fn a_label_that_spells_an_escape_differs_from_the_escaped_one() {
        assert_ne!(escape_label("a\u{202e}"), escape_label(r"a\u{202e}"));
    }
}
