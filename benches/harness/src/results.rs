//! From rounds to figures. Every ratio is taken within a round, and then the median.

use anyhow::Result;
use hdrhistogram::Histogram;
use serde::Serialize;

use crate::cases::Entrant;
use crate::round::{Pace, histogram};
use crate::transport::WaitMode;
use crate::transports::CROSSMEM;

/// With one target and its idle clients, each of which has made a call.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Footprint {
    /// svcd and the target together, as a percentage of one core.
    pub idle_cpu_percent: f64,
    pub svcd_resident_kib: u64,
}

/// One entrant's part in one round.
#[derive(Debug)]
pub struct Sample {
    pub started: u64,
    pub length: u64,
    pub messages: u64,
    pub receiver_cpu: u64,
    /// The slowest sender's messages, as a fraction of an equal share.
    pub least_share: f64,
    pub latencies: Vec<(u64, u64)>,
}

/// One entrant's part in every round.
#[derive(Debug)]
pub struct Series {
    pub entrant: Entrant,
    ns: Vec<f64>,
    least_shares: Vec<f64>,
    /// Per message, in the rounds at a fixed rate.
    receiver_cpu_ns: Vec<f64>,
    pub latencies: Histogram<u64>,
    /// The rounds in which latency was recorded.
    pub timed: Vec<Sample>,
}

impl Series {
    pub fn new(entrant: &Entrant) -> Self {
        Self {
            entrant: entrant.clone(),
            ns: Vec::new(),
            least_shares: Vec::new(),
            receiver_cpu_ns: Vec::new(),
            latencies: histogram(),
            timed: Vec::new(),
        }
    }

    pub fn add(&mut self, pace: Pace, sample: Sample) -> Result<()> {
        if let Pace::Flat | Pace::Apart(_) = pace {
            self.ns.push(sample.length as f64 / sample.messages as f64);
            self.least_shares.push(sample.least_share);
            return Ok(());
        }
        let latencies = sample.histogram();
        if pace != Pace::Timed {
            self.ns.push(latencies.value_at_quantile(0.5) as f64);
            self.receiver_cpu_ns.push(sample.receiver_cpu as f64 / sample.messages as f64);
        }
        self.latencies.add(latencies)?;
        self.timed.push(sample);
        Ok(())
    }

    fn ratio_to(&self, other: &Self) -> f64 {
        median_ratio(&self.ns, &other.ns)
    }
}

impl Sample {
    pub fn histogram(&self) -> Histogram<u64> {
        let mut histogram = histogram();
        self.latencies.iter().for_each(|&(ns, count)| histogram.saturating_record_n(ns, count));
        histogram
    }
}

#[derive(Debug)]
pub struct CaseResult {
    pub name: String,
    pub rate: Option<u32>,
    /// In the order of the case's entrants.
    pub series: Vec<Series>,
    pub footprint: Option<Footprint>,
}

/// Scripts rely on these keys.
#[derive(Debug, Serialize)]
pub struct Row<'a> {
    pub case: &'a str,
    pub transport: &'a str,
    /// Per operation; at a fixed rate, the median latency.
    pub ns: f64,
    pub ratio_to_floor: f64,
    pub ratio_to_crossmem: f64,
    pub rounds: usize,
    pub size: usize,
    pub clients: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate: Option<u32>,
    #[serde(flatten)]
    pub settings: Option<Settings>,
    #[serde(flatten)]
    pub latency: Option<Latency>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub least_share: Option<f64>,
    #[serde(flatten)]
    pub footprint: Option<Footprint>,
    #[serde(flatten)]
    pub cpu: Option<Cpu>,
}

/// The receiver's, per message.
#[derive(Debug, Serialize)]
pub struct Cpu {
    pub receiver_cpu_ns: f64,
    pub cpu_ratio_to_crossmem: f64,
}

#[derive(Debug, Serialize)]
pub struct Settings {
    pub wait: WaitMode,
    pub nc: u32,
    pub nab: u32,
}

#[derive(Debug, Serialize)]
pub struct Latency {
    pub samples: u64,
    pub p50_ns: u64,
    pub p90_ns: u64,
    pub p99_ns: u64,
    pub p99_9_ns: u64,
    pub p99_99_ns: u64,
    pub max_ns: u64,
}

impl CaseResult {
    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.series.iter().enumerate().map(|(index, series)| {
            let Entrant { label, transport, setup, senders, .. } = &series.entrant;
            let at = |quantile| series.latencies.value_at_quantile(quantile);
            Row {
                case: &self.name,
                transport: label,
                ns: median(series.ns.clone()),
                ratio_to_floor: series.ratio_to(&self.series[1]),
                ratio_to_crossmem: series.ratio_to(&self.series[0]),
                rounds: series.ns.len(),
                size: setup.size,
                clients: *senders,
                rate: self.rate,
                settings: (*transport == CROSSMEM).then_some(Settings {
                    wait: setup.wait,
                    nc: setup.nc,
                    nab: setup.nab,
                }),
                latency: (!series.latencies.is_empty()).then(|| Latency {
                    samples: series.latencies.len(),
                    p50_ns: at(0.5),
                    p90_ns: at(0.9),
                    p99_ns: at(0.99),
                    p99_9_ns: at(0.999),
                    p99_99_ns: at(0.9999),
                    max_ns: series.latencies.max(),
                }),
                least_share: (*senders > 1 && !series.least_shares.is_empty())
                    .then(|| median(series.least_shares.clone())),
                footprint: self.footprint.filter(|_| index == 0),
                cpu: (!series.receiver_cpu_ns.is_empty()).then(|| Cpu {
                    receiver_cpu_ns: median(series.receiver_cpu_ns.clone()),
                    cpu_ratio_to_crossmem: median_ratio(
                        &series.receiver_cpu_ns,
                        &self.series[0].receiver_cpu_ns,
                    ),
                }),
            }
        })
    }
}

fn median_ratio(these: &[f64], others: &[f64]) -> f64 {
    median(these.iter().zip(others).map(|(this, other)| this / other).collect())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}
