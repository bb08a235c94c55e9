//! The results as lines of JSON: one for the run, one for each row, one for each target.

use serde_json::{Value, json};

use super::Results;
use super::verdict::Verdict;
use crate::harness::{Metric, Row};
use crate::plan::Bound;
use crate::systems;

const KEYS: [(Metric, &str); 9] = [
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
    let run = json!({ "machine": results.machine, "bed": results.bed, "method": results.method });
    let lines = [run].into_iter().chain(results.rows.iter().map(row));
    lines.chain(results.verdicts.iter().map(verdict)).map(|line| format!("{line}\n")).collect()
}

fn row(row: &Row) -> Value {
    let (case, system) = (row.cell.case, systems::find(row.cell.system).ok());
    let mut line = json!({
        "case": case.to_string(),
        "system": row.cell.system,
        "load": case.load,
        "loss_percent": case.loss,
        "waits": system.map(|system| system.waits.name()),
        "encrypted": system.map(|system| system.encrypted),
    });
    if let Some((kind, why)) = row.gap.as_ref().map(|gap| gap.parts()) {
        line[kind] = why.into();
    }
    let mut rounds = json!({});
    for (metric, key) in KEYS {
        if let Some(median) = row.median(metric) {
            (line[key], rounds[key]) = (median.into(), row.rounds(metric).into());
        }
    }
    line["rounds"] = rounds;
    line
}

fn verdict(verdict: &Verdict) -> Value {
    let target = verdict.target;
    let mut line =
        json!({ "target": target.name, "ratio": verdict.ratio(), "met": verdict.is_met() });
    match target.bound {
        Bound::AtMost(most) => line["at_most"] = most.into(),
        Bound::AtLeast(least) => line["at_least"] = least.into(),
    }
    line["of"] = KEYS.iter().find(|it| it.0 == target.metric).map(|it| it.1).into();
    match &verdict.figures {
        Ok((ours, reference)) => (line["amo"], line["reference"]) = (json!(ours), json!(reference)),
        Err((system, gap)) => line[gap.parts().0] = format!("{system}: {}", gap.parts().1).into(),
    }
    line
}
