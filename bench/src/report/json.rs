//! The results as lines of JSON: one for the run, one for each row, one for each target.

use serde_json::{Value, json};

use super::Results;
use super::verdict::{Figures, MissingFigure, Verdict};
use crate::plan::{Bound, Metric};
use crate::row::Row;
use crate::systems;

const METRIC_FIELDS: [(Metric, &str); 9] = [
    (Metric::P50, "p50_us"),
    (Metric::P99, "p99_us"),
    (Metric::P999, "p999_us"),
    (Metric::Rate, "messages_per_second"),
    (Metric::Cpu, "cpu_us_per_message"),
    (Metric::SystemCalls, "system_calls_per_message"),
    (Metric::Resident, "resident_bytes"),
    (Metric::PerConnection, "bytes_per_connection"),
    (Metric::PerEntry, "bytes_per_entry"),
];

pub(super) fn lines(results: &Results) -> String {
    let run =
        json!({ "machine": results.machine, "bed": results.testbed, "method": results.method });
    let lines = [run].into_iter().chain(results.rows.iter().map(row));
    lines.chain(results.verdicts.iter().map(verdict)).map(|line| format!("{line}\n")).collect()
}

fn row(row: &Row) -> Value {
    let (case, system) = (row.key().case, systems::find(row.key().system).ok());
    let mut line = json!({
        "case": case.to_string(),
        "system": row.key().system,
        "load": case.load,
        "loss_percent": case.loss,
        "waits": system.map(|system| system.idle_strategy.name()),
        "encrypted": system.map(|system| system.encrypted),
    });
    if let Some(no_result) = row.no_result() {
        line[no_result.kind()] = no_result.reason().into();
    }
    let mut rounds = json!({});
    for (metric, field) in METRIC_FIELDS {
        if let Some(median) = row.median(metric) {
            (line[field], rounds[field]) = (median.into(), row.rounds(metric).into());
        }
    }
    line["rounds"] = rounds;
    line
}

fn verdict(verdict: &Verdict) -> Value {
    let target = verdict.target();
    let mut line =
        json!({ "target": target.name, "ratio": verdict.ratio(), "met": verdict.is_met() });
    match target.bound {
        Bound::AtMost(max) => line["at_most"] = max.into(),
        Bound::AtLeast(min) => line["at_least"] = min.into(),
    }
    line["of"] = METRIC_FIELDS.iter().find(|it| it.0 == target.metric).map(|it| it.1).into();
    match verdict.figures() {
        Ok(Figures { amo, baseline }) => {
            (line["amo"], line["reference"]) = (json!(amo), json!(baseline))
        }
        Err(MissingFigure { system, cause }) => {
            line[cause.kind()] = format!("{system}: {}", cause.reason()).into()
        }
    }
    line
}
