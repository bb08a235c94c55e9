//! Makes text from another machine safe to print.

/// Returns `text` as one short line, without characters that would affect a terminal or a table.
pub(crate) fn printable(text: &str) -> String {
    let harmless = |c: char| if c.is_control() || "|<>[]".contains(c) { ' ' } else { c };
    text.chars().take(400).map(harmless).collect()
}
