//! The results as tables, for a terminal or in Markdown.

use std::io::Write;

use amo_bench_kit::Pattern;
use anyhow::Result;
use tabwriter::TabWriter;

use super::Results;
use super::verdict::{Figures, MissingFigure, Verdict};
use crate::plan::{Baseline, Bound, Metric};
use crate::row::Row;
use crate::systems;

const ROW_HEADER: &str = "System\tWaits\tEncrypted\tp50 µs\tp99 µs\tp99.9 µs\tMessages/s\tMB/s\t\
    CPU µs/message\tSystem calls/message\tRange of rounds";
const TARGET_HEADER: &str = "Target\tFigure\tAgainst\tRatio\tGoal\tResult";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    Plain,
    Markdown,
}

impl Style {
    /// Formats a table. Tabs separate the cells of `header` and of each line.
    fn table(self, title: &str, header: &str, lines: &[String]) -> Result<String> {
        let lines = [header].into_iter().chain(lines.iter().map(String::as_str));
        if self == Self::Plain {
            let mut table = TabWriter::new(Vec::new());
            lines.into_iter().try_for_each(|line| writeln!(table, "  {}", line.trim_end()))?;
            return Ok(format!("\n{title}\n{}", String::from_utf8(table.into_inner()?)?));
        }
        let mut lines: Vec<_> =
            lines.map(|it| format!("| {} |\n", it.replace('\t', " | "))).collect();
        lines.insert(1, "|---".repeat(header.split('\t').count()) + "|\n");
        Ok(format!("\n### {title}\n\n{}", lines.concat()))
    }
}

pub(super) fn render(results: &Results, style: Style) -> Result<String> {
    let mut text = format!("{}. {}. {}.\n", results.machine, results.testbed, results.method);
    for rows in results.cases() {
        // A memory case has only one figure, which the table of targets shows.
        if !rows[0].key().case.load.measures_memory() {
            let mut rows: Vec<_> = rows.iter().collect();
            rows.sort_by_key(|row| row.no_result().is_some());
            let lines = rows.iter().map(|it| row(it)).collect::<Result<Vec<_>>>()?;
            text += &style.table(&rows[0].key().case.to_string(), ROW_HEADER, &lines)?;
        }
    }
    if !results.verdicts.is_empty() {
        let lines: Vec<_> = results.verdicts.iter().map(verdict).collect();
        text += &style.table("Targets", TARGET_HEADER, &lines)?;
    }
    Ok(text)
}

/// Three significant digits, with commas between thousands.
pub(super) fn number(value: f64) -> String {
    let rounded: f64 = format!("{value:.2e}").parse().unwrap_or(value);
    if !rounded.is_normal() || rounded < 1000.0 {
        let decimals = if rounded.is_normal() { 2.0 - rounded.abs().log10().floor() } else { 0.0 };
        return format!("{rounded:.*}", decimals.min(4.0) as usize);
    }
    let digits = format!("{rounded:.0}");
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

fn row(row: &Row) -> Result<String> {
    let (system, load) = (systems::find(row.key().system)?, row.key().case.load);
    if let Some(no_result) = row.no_result() {
        return Ok(format!("{}\t{no_result}", system.name));
    }
    let median = |metric| row.median(metric);
    let megabytes = median(Metric::Rate).map(|rate| rate * load.size as f64 / 1e6);
    let figures = [Metric::P50, Metric::P99, Metric::P999, Metric::Rate].map(median).into_iter();
    let figures = figures.chain([megabytes, median(Metric::Cpu), median(Metric::SystemCalls)]);
    let figures: Vec<_> = figures.map(|figure| figure.map(number).unwrap_or_default()).collect();

    let main_metric = if load.pattern == Pattern::Stream { Metric::Rate } else { Metric::P50 };
    let [min, max] =
        [f64::min, f64::max].map(|pick| row.rounds(main_metric).into_iter().reduce(pick));
    let range =
        format!("{}–{}", number(min.unwrap_or(0.0)), quantity(main_metric, max.unwrap_or(0.0)));
    let encrypted = if system.encrypted { "yes" } else { "no" };
    let (name, idle_strategy) = (system.name, system.idle_strategy.name());
    Ok(format!("{name}\t{idle_strategy}\t{encrypted}\t{}\t{range}", figures.join("\t")))
}

fn quantity(metric: Metric, value: f64) -> String {
    match metric {
        Metric::P50 | Metric::P99 | Metric::P999 | Metric::Cpu => format!("{} µs", number(value)),
        Metric::Rate => format!("{}/s", number(value)),
        Metric::SystemCalls => number(value),
        Metric::Resident => format!("{} MiB", number(value / f64::from(1 << 20))),
        Metric::PerConnection | Metric::PerEntry => format!("{value:.0} B"),
    }
}

fn verdict(verdict: &Verdict) -> String {
    let target = verdict.target();
    let goal = match target.bound {
        Bound::AtMost(max) => format!("≤ {max}"),
        Bound::AtLeast(min) => format!("≥ {min}"),
    };
    let Figures { amo, baseline } = match verdict.figures() {
        Ok(figures) => figures,
        Err(MissingFigure { system, cause }) => {
            return format!("{}\t\t\t\t{goal}\t{system} {cause}", target.name);
        }
    };
    let peers = match target.baseline {
        Baseline::Peers(peers) => format!("{} ", peers.join(" or ")),
        Baseline::OtherCase(_) | Baseline::Fixed(_) => String::new(),
    };
    let (ratio, result) = (number(amo / baseline), if verdict.is_met() { "met" } else { "missed" });
    let [amo, baseline] = [amo, baseline].map(|figure| quantity(target.metric, figure));
    let (name, system) = (target.name, target.subject.system);
    format!("{name}\t{system} {amo}\t{peers}{baseline}\t{ratio}\t{goal}\t{result}")
}

#[test]
fn numbers_have_three_digits() {
    let values = [0.0, 0.000_04, 0.012_34, 9.996, 23.44, 999.7, 204_512.0, 12_345_678.0];
    let texts = ["0", "0.0000", "0.0123", "10.0", "23.4", "1,000", "205,000", "12,300,000"];
    assert_eq!(values.map(number), texts);
}
