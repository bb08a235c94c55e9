//! The latencies as an HdrHistogram interval log, with a tag for each row.

use std::time::Duration;

use anyhow::{Result, anyhow};
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};

use super::Results;

pub(super) fn render(results: &Results) -> Result<String> {
    let (mut text, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
    let mut log = IntervalLogWriterBuilder::new()
        .add_comment("Nanoseconds. Each line holds all the rounds of one row.")
        .with_max_value_divisor(1e6)
        .begin_log_with(&mut text, &mut serializer)?;
    for (index, row) in (0..).zip(results.rows.iter().filter(|row| row.no_result().is_none())) {
        let tag = format!("{}/{}", row.key().case.slug(), row.key().system);
        let (start, length) = (Duration::from_secs(index), Duration::from_secs(1));
        log.write_histogram(&row.latencies().0, start, length, Tag::new(&tag))
            .map_err(|error| anyhow!("cannot log {tag}: {error}"))?;
    }
    Ok(String::from_utf8(text)?)
}
