//! The results as SVG: latency by percentile, and latency against load.

use amo_bench_kit::Pattern;
use anyhow::Result;
use plotters::prelude::*;

use super::Results;
use super::tables::number;
use crate::case::Case;
use crate::plan::Metric;
use crate::row::Row;
use crate::systems;

const WIDTH: u32 = 900;
const HEIGHT: u32 = 520;
/// The room at the right for the names of the lines.
const LEGEND_WIDTH: u32 = 130;
const LEGEND_LINE_HEIGHT: i32 = 15;
const FONT: &str = "sans-serif";
const COLOURS: [RGBColor; 10] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 140, 100),
    RGBColor(170, 60, 140),
    RGBColor(110, 110, 110),
    RGBColor(190, 140, 0),
    RGBColor(60, 160, 220),
    RGBColor(120, 70, 30),
    RGBColor(90, 60, 200),
    RGBColor(200, 30, 60),
];

/// One system's line in a plot. Each x is a logarithm, and each y a latency in microseconds.
struct Series {
    system: &'static str,
    points: Vec<Point>,
}

#[derive(Clone, Copy)]
struct Point {
    x: f64,
    y: f64,
}

struct Axis {
    name: &'static str,
    label: fn(&f64) -> String,
}

/// Returns the file name and the SVG text of each plot.
pub(super) fn all(results: &Results) -> Result<Vec<(String, String)>> {
    let mut plots = Vec::new();
    for rows in results.cases() {
        let case = rows[0].key().case;
        let lines: Vec<_> = rows.iter().filter_map(by_percentile).collect();
        if !lines.is_empty() && !case.load.measures_memory() {
            let label = |nines: &f64| format!("{}%", (1e6 - 10f64.powf(6.0 - nines)).round() / 1e4);
            let (title, axis) = (format!("{case}: latency"), Axis { name: "percentile", label });
            plots.push((format!("percentiles-{}.svg", case.slug()), draw(&title, &axis, lines)?));
        }
        let Some((_, family)) = paced(&rows[0]) else { continue };
        let name = format!("load-{}.svg", family.slug());
        let systems = systems::ALL.iter();
        let lines: Vec<_> = systems.filter_map(|it| by_load(results, family, it.name)).collect();
        if !lines.is_empty() && plots.iter().all(|plot| plot.0 != name) {
            let axis =
                Axis { name: "calls a second, offered", label: |it| number(10f64.powf(*it)) };
            plots.push((name, draw(&format!("{family}: p99 against load"), &axis, lines)?));
        }
    }
    Ok(plots)
}

/// The latencies from the median up to 99.99%, or as far as the number of samples allows.
fn by_percentile(row: &Row) -> Option<Series> {
    let samples = row.latencies().0.len() as f64;
    let nines = (6..=80).map(|step| f64::from(step) / 20.0).filter(|&it| it <= samples.log10());
    let point =
        |nines: f64| Point { x: nines, y: row.latencies().micros(1.0 - 10f64.powf(-nines)) };
    let points: Vec<_> = nines.map(point).collect();
    (points.len() > 1).then_some(Series { system: row.key().system, points })
}

/// If the row is an open loop, returns its rate, and the case that it shares with other rates.
fn paced(row: &Row) -> Option<(u64, Case)> {
    let mut case = row.key().case;
    let Pattern::Paced(rate) = case.load.pattern else { return None };
    case.load.pattern = Pattern::Call;
    Some((rate, case))
}

fn by_load(results: &Results, family: Case, system: &'static str) -> Option<Series> {
    let point = |row: &Row| {
        let (rate, _) = paced(row).filter(|it| it.1 == family && row.key().system == system)?;
        Some(Point { x: (rate as f64).log10(), y: row.median(Metric::P99)? })
    };
    let mut points: Vec<_> = results.rows.iter().filter_map(point).collect();
    points.sort_by(|a, b| a.x.total_cmp(&b.x));
    (points.len() > 1).then_some(Series { system, points })
}

fn range(lines: &[Series], coordinate: fn(&Point) -> f64) -> (f64, f64) {
    let values = lines.iter().flat_map(|line| &line.points).map(coordinate);
    values.fold((f64::MAX, f64::MIN), |(min, max), it| (min.min(it), max.max(it)))
}

fn draw(title: &str, axis: &Axis, mut lines: Vec<Series>) -> Result<String> {
    let mut svg = String::new();
    let page = SVGBackend::with_string(&mut svg, (WIDTH, HEIGHT)).into_drawing_area();
    page.fill(&WHITE)?;
    let ((left, right), (low, high)) = (range(&lines, |it| it.x), range(&lines, |it| it.y));
    let mut chart = ChartBuilder::on(&page)
        .caption(title, (FONT, 22))
        .margin(12)
        .margin_right(LEGEND_WIDTH)
        .x_label_area_size(46)
        .y_label_area_size(76)
        .build_cartesian_2d(left..right, (low.max(0.01) * 0.8..high.max(0.01) * 1.2).log_scale())?;
    chart
        .configure_mesh()
        .x_labels((right - left) as usize + 2)
        .x_label_formatter(&axis.label)
        .y_label_formatter(&|&micros| number(micros))
        .x_desc(axis.name)
        .y_desc("µs")
        .label_style((FONT, 15))
        .bold_line_style(BLACK.mix(0.15))
        .light_line_style(TRANSPARENT)
        .draw()?;

    // Each name stands at the end of its line, or just under the name before it.
    let end = |line: &Series| line.points[line.points.len() - 1];
    lines.sort_by(|a, b| end(b).y.total_cmp(&end(a).y));
    let mut height = 0;
    for line in lines {
        let index = systems::ALL.iter().position(|it| it.name == line.system).unwrap_or(0);
        let colour = COLOURS[index % COLOURS.len()];
        let width = if line.system.starts_with("amo") { 3 } else { 1 };
        height =
            chart.backend_coord(&(end(&line).x, end(&line).y)).1.max(height + LEGEND_LINE_HEIGHT);
        let at = ((WIDTH - LEGEND_WIDTH) as i32 + 8, height - LEGEND_LINE_HEIGHT / 2);
        page.draw(&Text::new(line.system, at, (FONT, 16).into_font().color(&colour)))?;
        let points = line.points.iter().map(|point| (point.x, point.y));
        chart.draw_series(LineSeries::new(points, colour.stroke_width(width)))?;
    }
    page.present()?;
    drop((chart, page));
    Ok(svg)
}
