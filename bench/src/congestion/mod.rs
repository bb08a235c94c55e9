//! `amo-bench congestion`: amo beside TCP CUBIC, through bottlenecks, delay and loss.

mod delay_line;
mod testbed;
mod trials;
mod workers;

use std::io::Write;
use std::ops::RangeInclusive;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use serde_json::json;

use trials::Trial;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Which to run [default: all]
    trials: Vec<Trial>,
    /// How long to measure each flow; `loss` takes twice this, and `share` three times
    #[arg(long, default_value = "3s", value_parser = parse_time)]
    time: Duration,
    /// Print one line of JSON for each ratio
    #[arg(long)]
    json: bool,
}

fn parse_time(text: &str) -> Result<Duration> {
    let time = humantime::parse_duration(text)?;
    let sensible = Duration::from_millis(100)..=Duration::from_secs(3600);
    anyhow::ensure!(sensible.contains(&time), "give a time from 100ms to 1h");
    Ok(time)
}

/// One ratio, with the figures behind it.
struct Row {
    trial: &'static str,
    rtt: Duration,
    unit: &'static str,
    amo: f64,
    tcp: f64,
    ratio: f64,
    /// What amo's figure is divided by.
    baseline: &'static str,
    target: RangeInclusive<f64>,
}

impl Row {
    fn is_met(&self) -> bool {
        self.target.contains(&self.ratio)
    }

    fn target(&self) -> String {
        match (*self.target.start(), *self.target.end()) {
            (min, f64::MAX) => format!(">= {min}"),
            (0.0, max) => format!("<= {max}"),
            (min, max) => format!("{min} to {max}"),
        }
    }

    fn json(&self) -> serde_json::Value {
        json!({
            "trial": self.trial, "round_trip_ms": self.rtt.as_millis(), "unit": self.unit,
            "amo": self.amo, "tcp": self.tcp, "ratio": self.ratio, "of": self.baseline,
            "target": self.target(), "met": self.is_met(),
        })
    }

    fn cells(&self) -> String {
        let Self { trial, rtt, unit, amo, tcp, ratio, baseline, .. } = self;
        let (millis, target) = (rtt.as_millis(), self.target());
        let met = if self.is_met() { "met" } else { "MISSED" };
        format!(
            "{trial}\t{millis} ms\t{amo:.2}\t{tcp:.2}\t{unit}\t{ratio:.2} of {baseline}\t{target}\t{met}"
        )
    }
}

impl Arguments {
    /// A missed target is reported, but does not make the command fail.
    pub(crate) fn run(&self) -> ExitCode {
        match self.measure() {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) => {
                eprintln!("amo-bench: {error:#}");
                ExitCode::FAILURE
            }
        }
    }

    fn measure(&self) -> Result<()> {
        let trials = if self.trials.is_empty() { Trial::value_variants() } else { &self.trials };
        let mut table = String::from("trial\tdelay\tamo\ttcp\tunit\tratio\ttarget\tresult\n");
        for trial in trials {
            for row in trial.run(self.time)? {
                table += &(row.cells() + "\n");
                if self.json {
                    writeln!(std::io::stdout(), "{}", row.json())?;
                }
            }
        }
        if !self.json {
            let mut aligned = tabwriter::TabWriter::new(std::io::stdout());
            aligned.write_all(table.as_bytes())?;
            aligned.flush()?;
        }
        Ok(())
    }
}
