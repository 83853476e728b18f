//! The plots, as SVG.

use std::ops::Range;

use anyhow::Result;
use hdrhistogram::Histogram;
use plotters::coord::Shift;
use plotters::prelude::*;

use crate::results::{CaseResult, Row};

const PANEL: (u32, u32) = (520, 360);
/// The axis ends at 99.99%.
const NINES: f64 = 4.0;
const PERCENTILE_AXIS: Axis = Axis("percentile", 0.0..NINES, percentile);
const RATE_AXIS: Axis = Axis("messages a second", 2.0..7.0, power_of_ten);
/// Okabe and Ito's palette and two more, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 9] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 0, 0),
    RGBColor(0, 114, 178),
    RGBColor(86, 180, 233),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(140, 140, 140),
    RGBColor(51, 34, 136),
];

/// Its description, its range in powers of ten, and how one of those reads.
struct Axis(&'static str, Range<f64>, fn(f64) -> String);

/// By percentile, with a panel for each case in which it was recorded.
pub fn latency(results: &[CaseResult]) -> Result<String> {
    let timed: Vec<&CaseResult> =
        results.iter().filter(|result| !result.series[0].latencies.is_empty()).collect();
    // A transport has one colour in every panel.
    let mut labels: Vec<&str> = Vec::new();
    for series in timed.iter().flat_map(|result| &result.series) {
        if !labels.contains(&series.entrant.label.as_str()) {
            labels.push(&series.entrant.label);
        }
    }
    let (rows, columns) = (timed.len().div_ceil(2).max(1), timed.len().clamp(1, 2));
    let mut svg = String::new();
    {
        let canvas =
            SVGBackend::with_string(&mut svg, (PANEL.0 * columns as u32, PANEL.1 * rows as u32))
                .into_drawing_area();
        canvas.fill(&WHITE)?;
        if timed.is_empty() {
            canvas.titled("Posts have a latency only with --rate.", ("sans-serif", 18))?;
        }
        for (panel, result) in canvas.split_evenly((rows, columns)).iter().zip(timed) {
            let curves = result.series.iter();
            let curves = curves.map(|series| (&*series.entrant.label, curve(&series.latencies)));
            draw_panel(panel, &result.name, PERCENTILE_AXIS, curves.collect(), &labels)?;
        }
        canvas.present()?;
    }
    Ok(svg)
}

fn draw_panel(
    panel: &DrawingArea<SVGBackend<'_>, Shift>,
    caption: &str,
    Axis(description, steps, label): Axis,
    curves: Vec<(&str, Vec<(f64, f64)>)>,
    labels: &[&str],
) -> Result<()> {
    let (least, most) = curves
        .iter()
        .flat_map(|curve| &curve.1)
        .fold((f64::MAX, 1.0_f64), |(least, most), point| (least.min(point.1), most.max(point.1)));
    // The legend goes into the room left at the top.
    let (bottom, top) = (
        10_f64.powf(least.log10().floor()),
        most * (most / least).powf(0.06 * curves.len() as f64).max(2.0),
    );
    let mut chart = ChartBuilder::on(panel)
        .caption(caption, ("sans-serif", 20))
        .margin(12)
        .margin_right(28)
        .x_label_area_size(40)
        .y_label_area_size(60)
        .build_cartesian_2d(steps.clone(), (bottom..top).log_scale())?;
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .label_style(("sans-serif", 14))
        .x_labels((steps.end - steps.start) as usize + 1)
        // Powers of ten only. The steps between them would overlap.
        .y_labels((top / bottom).log10() as usize + 2)
        .x_desc(description)
        .x_label_formatter(&|step| label(*step))
        .y_label_formatter(&|ns| duration(*ns))
        .draw()?;
    for (label, curve) in curves {
        let style = COLOURS
            [labels.iter().position(|known| *known == label).unwrap_or(0) % COLOURS.len()]
        .stroke_width(2);
        chart
            .draw_series(LineSeries::new(curve, style))?
            .label(label)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
    }
    let mut legend = chart.configure_series_labels();
    Ok(legend
        .position(SeriesLabelPosition::UpperLeft)
        .label_font(("sans-serif", 13))
        .background_style(WHITE.mix(0.8))
        .draw()?)
}

/// The median latency and the receiver's CPU time per message, by rate. There is a case for each rate.
pub fn rates(results: &[CaseResult]) -> Result<String> {
    let rows = Vec::from_iter(results.iter().flat_map(CaseResult::rows));
    let figures: [(_, fn(&Row<'_>) -> _); 2] = [
        ("median latency", |row| Some(row.ns)),
        ("receiver's CPU time per message", |row| Some(row.cpu.as_ref()?.receiver_cpu_ns)),
    ];
    let mut svg = String::new();
    {
        let canvas = SVGBackend::with_string(&mut svg, (2 * PANEL.0, PANEL.1 * 4 / 3));
        let canvas = canvas.into_drawing_area();
        canvas.fill(&WHITE)?;
        for (panel, (caption, figure)) in canvas.split_evenly((1, 2)).iter().zip(figures) {
            let curve = |first: &Row<'_>| {
                let own = rows.iter().filter(|row| row.transport == first.transport);
                own.filter_map(|row| Some((f64::from(row.rate?).log10(), figure(row)?.max(1.0))))
                    .collect()
            };
            let firsts = || rows.iter().take_while(|row| row.case == rows[0].case);
            let labels = Vec::from_iter(firsts().map(|row| row.transport));
            let curves = Vec::from_iter(firsts().map(|row| (row.transport, curve(row))));
            draw_panel(panel, caption, RATE_AXIS, curves, &labels)?;
        }
        canvas.present()?;
    }
    Ok(svg)
}

/// From 0% on, and only as far as the samples reach.
fn curve(latencies: &Histogram<u64>) -> Vec<(f64, f64)> {
    let reach = (latencies.len() as f64).log10().min(NINES);
    let nines =
        (1..=80).map(|step| f64::from(step) * NINES / 80.0).take_while(|&nines| nines <= reach);
    nines
        .map(|nines| (nines, latencies.value_at_quantile(1.0 - 10_f64.powf(-nines)).max(1) as f64))
        .collect()
}

fn percentile(nines: f64) -> String {
    format!("{:.*}%", (nines - 2.0).max(0.0).round() as usize, 100.0 * (1.0 - 10_f64.powf(-nines)))
}

fn power_of_ten(exponent: f64) -> String {
    let exponent = exponent.round() as u32;
    format!("{}{}", 10_u32.pow(exponent % 3), ["", "k", "M"][exponent as usize / 3])
}

fn duration(ns: f64) -> String {
    match ns.round() {
        ns if ns < 1e3 => format!("{ns} ns"),
        ns if ns < 1e6 => format!("{} µs", ns / 1e3),
        ns => format!("{} ms", ns / 1e6),
    }
}
