//! Prometheus's text format.

use std::fmt::{Display, Write};

use amo_status::Histogram;
use amo_status::escape::escape_label;

/// A family is a call of [`Page::gauge`] or [`Page::counter`], and then its samples.
#[derive(Default)]
pub(crate) struct Page {
    pub(super) text: String,
    family: String,
}

impl Page {
    /// Starts `amo_NAME`.
    pub(crate) fn gauge(&mut self, name: &str, help: &str) -> &mut Self {
        self.start(format!("amo_{name}"), "gauge", help)
    }

    /// Starts `amo_NAME_total`.
    pub(crate) fn counter(&mut self, name: &str, help: &str) -> &mut Self {
        self.start(format!("amo_{name}_total"), "counter", help)
    }

    /// Adds to the last family. A label's value may be any text.
    pub(crate) fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.line("", labels, value);
    }

    pub(crate) fn histogram(&mut self, name: &str, help: &str, histogram: &Histogram) {
        self.start(format!("amo_{name}"), "histogram", help);
        let mut below = 0;
        for (bucket, count) in histogram.counts.iter().enumerate() {
            below += count;
            let bound = Histogram::bound(bucket).to_string().replace("inf", "+Inf");
            self.line("_bucket", &[("le", &bound)], below);
        }
        self.line("_sum", &[], histogram.sum_seconds);
        self.line("_count", &[], below);
    }

    fn start(&mut self, family: String, kind: &str, help: &str) -> &mut Self {
        let help = escape(help.trim());
        let _ = writeln!(self.text, "# HELP {family} {help}\n# TYPE {family} {kind}");
        self.family = family;
        self
    }

    fn line(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let label = |(name, text): &(&str, &str)| {
            format!("{name}=\"{}\"", escape(&escape_label(text)).replace('"', "\\\""))
        };
        let labels = labels.iter().map(label).collect::<Vec<_>>().join(",");
        let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
        let _ = writeln!(self.text, "{}{suffix}{labels} {value}", self.family);
    }
}

fn escape(text: &str) -> String {
    text.replace('\\', "\\\\").replace('\n', "\\n")
}
