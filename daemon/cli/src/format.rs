//! Numbers and tables, for people to read.

use std::io::Write;
use std::time::Duration;

use amo_status::Histogram;
/// Makes a name unable to steer a terminal, or to shift a column.
pub(super) use amo_status::escape::escape;
use tabwriter::TabWriter;

/// Three digits, or all that come before the point.
fn digits(value: f64) -> String {
    let decimals = [99.95, 9.995].into_iter().filter(|&limit| value < limit).count();
    let text = format!("{value:.decimals$}");
    if decimals > 0 { text.trim_end_matches('0').trim_end_matches('.').into() } else { text }
}

fn scaled(mut value: f64, step: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value.round() >= step && unit + 1 < units.len() {
        (value, unit) = (value / step, unit + 1);
    }
    digits(value) + units[unit]
}

pub(super) fn bytes(count: u64) -> String {
    scaled(count as f64, 1024.0, &[" B", " KiB", " MiB", " GiB", " TiB"])
}

pub(super) fn amount(value: f64) -> String {
    scaled(value, 1000.0, &["", "k", "M", "G"])
}

pub(super) fn time(seconds: f64) -> String {
    scaled(seconds * 1e6, 1000.0, &[" µs", " ms", " s"])
}

pub(super) fn rtt(micros: Option<u64>) -> String {
    micros.map_or("-".into(), |micros| time(micros as f64 / 1e6))
}

pub(super) fn percent(part: f64, whole: f64) -> String {
    if whole > 0.0 { digits(100.0 * part / whole) + "%" } else { "-".into() }
}

pub(super) fn uptime(seconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(seconds)).to_string()
}

pub(super) fn quantiles(histogram: &Histogram) -> String {
    let at = |(name, share)| match histogram.quantile(share)? {
        f64::INFINITY => Some(format!("{name} over a minute")),
        bound => Some(format!("{name} ≤ {}", time(bound))),
    };
    let all: Option<Vec<_>> =
        [("p50", 0.5), ("p99", 0.99), ("max", 1.0)].map(at).into_iter().collect();
    all.map_or("-".into(), |all| all.join(", "))
}

/// Lines up the cells of `text`, which are separated by tabs.
pub(super) fn align(text: &str) -> String {
    let mut out = TabWriter::new(Vec::new());
    let bytes = out.write_all(text.as_bytes()).ok().and_then(|()| out.into_inner().ok());
    String::from_utf8_lossy(&bytes.unwrap_or_default()).into()
}

/// An empty line, the heading and up to `max_rows` rows; or nothing, if there is no row.
pub(super) fn table(
    heading: &str,
    rows: impl IntoIterator<Item = String>,
    max_rows: usize,
) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    if rows.is_empty() {
        return String::new();
    }
    let shown = if rows.len() > max_rows { max_rows.saturating_sub(1).max(1) } else { rows.len() };
    let text = align(&format!("\n{heading}\n{}\n", rows[..shown].join("\n")));
    if shown < rows.len() { format!("{text}and {} more\n", rows.len() - shown) } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_have_three_digits_and_a_unit() {
        assert_eq!(
            [0, 100, 1023, 1536, 16 << 20].map(bytes),
            ["0 B", "100 B", "1023 B", "1.5 KiB", "16 MiB"]
        );
        assert_eq!([0.25, 999.7, 12_345.0, 2e6].map(amount), ["0.25", "1k", "12.3k", "2M"]);
        assert_eq!([32e-6, 0.001024, 70.0].map(time), ["32 µs", "1.02 ms", "70 s"]);
        assert_eq!([percent(1.0, 3.0), percent(0.0, 0.0)], ["33.3%", "-"]);
    }
}
