//! The results of a run, and every form that they are written in.

mod json;
mod log;
mod plots;
mod tables;
mod verdict;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::plan::Plan;
use crate::row::Row;
use tables::Style;
use verdict::Verdict;

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub(crate) struct Output {
    /// Print a line of JSON for the run, for each row and for each target
    #[arg(long, conflicts_with = "markdown")]
    json: bool,
    /// Print the tables as Markdown
    #[arg(long)]
    markdown: bool,
    /// Also write the JSON, the Markdown, an HdrHistogram log and SVG plots to this directory
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

/// The rows and verdicts of a finished run. The harness makes it, and each output format reads it.
pub(crate) struct Results {
    machine: String,
    testbed: String,
    method: String,
    rows: Vec<Row>,
    verdicts: Vec<Verdict>,
}

impl Results {
    pub(crate) fn new(testbed: String, plan: &Plan, rounds: u32, rows: Vec<Row>) -> Self {
        let verdicts = plan.targets().iter().map(|target| Verdict::new(target, &rows)).collect();
        let build = if cfg!(debug_assertions) { ", in a debug build" } else { "" };
        let method = format!("Medians of {rounds} rounds of {:?}{build}", plan.duration());
        Self { machine: machine(), testbed, method, rows, verdicts }
    }

    /// The rows of each case.
    fn cases(&self) -> impl Iterator<Item = &[Row]> {
        self.rows.chunk_by(|a, b| a.key().case == b.key().case)
    }
}

fn machine() -> String {
    let processors = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let field = |name| processors.lines().filter(move |line| line.starts_with(name));
    let model = field("model name").find_map(|line| line.split_once(": "));
    let (count, model) = (field("processor").count(), model.map_or("processor", |it| it.1));
    let kernel = rustix::system::uname().release().to_string_lossy().into_owned();
    let version = kernel.split(['-', '+']).next().unwrap_or_default();
    format!("{count} × {model}, Linux {version}")
}

impl Output {
    /// Checks before the run that the output directory can be written.
    pub(crate) fn prepare(&self) -> Result<()> {
        self.out.iter().try_for_each(|directory| {
            fs::create_dir_all(directory)
                .and_then(|()| tempfile::tempfile_in(directory).map(drop))
                .with_context(|| format!("cannot write to {}", directory.display()))
        })
    }

    pub(crate) fn write(&self, results: &Results) -> Result<()> {
        let style = if self.markdown { Style::Markdown } else { Style::Plain };
        let text = if self.json { json::lines(results) } else { tables::render(results, style)? };
        self.out.iter().try_for_each(|directory| save(results, directory))?;
        Ok(io::stdout().write_all(text.as_bytes())?)
    }
}

fn save(results: &Results, directory: &Path) -> Result<()> {
    let mut files = plots::all(results)?;
    files.push(("results.jsonl".into(), json::lines(results)));
    files.push(("results.md".into(), tables::render(results, Style::Markdown)?));
    files.push(("latencies.hlog".into(), log::render(results)?));
    files.into_iter().try_for_each(|(name, text)| {
        let path = directory.join(name);
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
    })
}
