//! A snapshot in Prometheus's text format, version 0.0.4.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use crossmem::TopicInfo;

use crate::bytes;
use crate::watch::{Exported, HubFigures, Snapshot, TargetFigures};

/// A metric's name, without `crossmem_`, and its help. A counter's name ends in `_total`.
type Family = (&'static str, &'static str);

/// The format wants each family's samples together.
#[derive(Default)]
struct Exposition(BTreeMap<Family, String>);

/// `None` if svcd gave no answer.
pub fn render(snapshot: Option<&Snapshot>, with_clients: bool) -> String {
    let mut exposition = Exposition::default();
    exposition.add("", [("up", "Whether svcd answered.", u8::from(snapshot.is_some()))]);
    for target in snapshot.iter().flat_map(|snapshot| &snapshot.targets) {
        let labels = labels_of(target);
        exposition.add_target(&labels, target);
        if with_clients {
            exposition.add_clients(&labels, target);
        }
        if let Some(hub) = &target.hub {
            exposition
                .add(&labels, [("hub_up", "Whether the hub answered.", u8::from(hub.is_ok()))]);
            hub.iter().for_each(|hub| exposition.add_hub(&labels, hub));
        }
    }
    snapshot
        .iter()
        .flat_map(|snapshot| &snapshot.topics)
        .for_each(|topic| exposition.add_topic(topic));
    let family = |((name, help), samples): (Family, String)| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        format!("# HELP crossmem_{name} {help}\n# TYPE crossmem_{name} {kind}\n{samples}")
    };
    exposition.0.into_iter().map(family).collect()
}

fn labels_of(target: &TargetFigures) -> String {
    let (address, nucid, run) = target.key();
    let name = address.name().map(|name| format!(",target={}", quoted(name))).unwrap_or_default();
    let run = if run == 0 { String::new() } else { format!(",run=\"{run:x}\"") };
    format!("id=\"{}\",nucid=\"{nucid}\"{name}{run}", address.id())
}

impl Exposition {
    fn add<V: Display>(
        &mut self,
        labels: &str,
        samples: impl IntoIterator<Item = (&'static str, &'static str, V)>,
    ) {
        let labels = if labels.is_empty() { String::new() } else { format!("{{{labels}}}") };
        for (name, help, value) in samples {
            let lines = self.0.entry((name, help)).or_default();
            writeln!(lines, "crossmem_{name}{labels} {value}").expect("memory takes any write");
        }
    }

    fn add_target(&mut self, labels: &str, TargetFigures { entry, details, .. }: &TargetFigures) {
        // Not `job`, which Prometheus sets itself.
        let (name, pid) = (quoted(&entry.job.text()), entry.pid);
        self.add(
            &format!("{labels},name={name},pid=\"{pid}\""),
            [("target_info", "The target's job name and process.", 1)],
        );
        let gauges = [
            ("target_up", "1 for an active target, 0 for a stale one.", (entry.stale == 0).into()),
            ("target_clients", "Live clients.", entry.clients),
            ("target_elements_limit", "NC.", entry.elements),
            ("target_elements_in_use", "Messages and loans.", entry.elements_in_use),
            ("target_elements_peak", "The most elements in any sample.", entry.peak_elements),
            ("target_buffers_limit", "NAB, in buffers of 4096 bytes.", entry.buffers),
            ("target_buffers_in_use", "Buffers of messages and loans.", entry.buffers_in_use),
            ("target_buffers_peak", "The most buffers in any sample.", entry.peak_buffers),
            (
                "target_stalled",
                "1 if it has work, and has finished none for a second.",
                details.is_stalled,
            ),
        ];
        self.add(labels, gauges);
        let age = f64::from(details.oldest_ms) / 1000.0;
        self.add(
            labels,
            [("target_oldest_message_seconds", "How long the oldest message has waited.", age)],
        );
        let in_use = "The bytes of messages and loans, in the buffers or beyond them.";
        self.add(labels, [("target_bytes_in_use", in_use, entry.bytes_in_use())]);
        let limit = |bytes| {
            ("target_memory_limit_bytes", "An elastic target's memory limit.", bytes as u64)
        };
        self.add(labels, bytes::memory_limit(entry).map(limit));
        let counters = [
            ("target_messages_total", "Calls and posts sent to the target.", entry.messages),
            ("target_bytes_total", "The bytes of the calls and posts received.", details.bytes),
            ("target_failures_total", "Calls and posts that its handler failed.", details.failures),
            ("target_timeouts_total", "Elements taken back after CT.", entry.timeouts),
        ];
        self.add(labels, counters);
    }

    fn add_clients(&mut self, labels: &str, target: &TargetFigures) {
        for client in &target.clients {
            let (lane, pid) = (client.lane.account, client.lane.pid);
            let name = quoted(&client.lane.job.text());
            let samples = [
                ("client_messages_total", "Calls and posts sent by the client.", client.messages),
                ("client_timeouts_total", "Elements taken back after CT.", client.timeouts),
                ("client_elements_in_use", "Messages and loans.", client.elements_in_use.into()),
                ("client_buffer_bytes", "The buffer space in use.", client.bytes_in_use.into()),
                ("client_large_bytes", "Its large requests and replies.", client.large_bytes),
            ];
            self.add(&format!("{labels},lane=\"{lane}\",name={name},pid=\"{pid}\""), samples);
        }
    }

    fn add_topic(&mut self, topic: &TopicInfo) {
        let labels = format!("topic={}", quoted(topic.name()));
        let samples = [
            ("topic_publishers", "Live publishers.", topic.publishers().count() as u64),
            ("topic_subscribers", "Live subscribers.", topic.subscribers().count() as u64),
            ("topic_messages_total", "Messages published.", topic.messages()),
            ("topic_bytes_total", "The bytes of the messages published.", topic.bytes()),
            ("topic_memory_bytes", "The shared memory of its logs.", topic.memory()),
        ];
        self.add(&labels, samples);
        for subscriber in topic.subscribers() {
            let (name, pid, run) = (quoted(&subscriber.job()), subscriber.pid(), subscriber.id());
            let samples = [
                (
                    "subscriber_received_total",
                    "Messages that it has received.",
                    subscriber.received(),
                ),
                (
                    "subscriber_missed_total",
                    "Messages that it has lost or skipped.",
                    subscriber.missed(),
                ),
                ("subscriber_lag", "Messages that wait for it.", subscriber.lag()),
            ];
            self.add(&format!("{labels},name={name},pid=\"{pid}\",run=\"{run:x}\""), samples);
        }
    }

    fn add_hub(&mut self, labels: &str, hub: &HubFigures) {
        let lost = |lost| ("hub_command_log_lost_total", "Records missing from the log.", lost);
        self.add(labels, hub.command_log_lost.map(lost));
        for nucleus in &hub.nuclei {
            let samples = [
                ("hub_records_total", "Log records processed.", nucleus.log_records),
                (
                    "hub_dropped_total",
                    "Log records that a nucleus could not send.",
                    nucleus.dropped,
                ),
            ];
            let (dbid, member) = (nucleus.dbid, nucleus.nucid);
            self.add(&format!("{labels},dbid=\"{dbid}\",member=\"{member}\""), samples);
        }
        for report in &hub.reports {
            let (runs, records) = (report.state == "running", report.records.unwrap_or(0));
            let samples = [
                ("report_running", "1 for a running report, 0 for a stopped one.", runs.into()),
                ("report_records_total", "Log records that the report has accepted.", records),
            ];
            self.add(&format!("{labels},report={}", quoted(&report.name)), samples);
        }
        hub.exported.iter().for_each(|report| self.add_exported(labels, report));
    }

    fn add_exported(&mut self, labels: &str, report: &Exported) {
        let labels = format!("{labels},report={}", quoted(&report.name));
        let left_out = "Rows of the report beyond its SERIES.";
        self.add(&labels, [("report_rows_left_out", left_out, report.rows_left_out)]);
        for row in &report.rows {
            let keys = String::from_iter(report.keys.iter().map(|key| key_label(key, &row[key])));
            for figure in report.figures.iter().filter(|&figure| row[figure].is_number()) {
                let sample = ("report_figure", "A figure that a report exports.", &row[figure]);
                self.add(&format!("{labels},figure={}{keys}", quoted(figure)), [sample]);
            }
        }
    }
}

/// Such as `,key_file="12"`. A long value is cut, and a hash of it keeps its series apart.
fn key_label(field: &str, value: &serde_json::Value) -> String {
    const MAX_CHARS: usize = 200;
    let mut text = match value {
        serde_json::Value::String(text) => text.clone(),
        serde_json::Value::Null => String::new(),
        number => number.to_string(),
    };
    if let Some((cut, _)) = text.char_indices().nth(MAX_CHARS) {
        // FNV-1a, which stays the same from release to release.
        let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        text =
            format!("{}... {:016x}", &text[..cut], text.bytes().fold(0xcbf2_9ce4_8422_2325, mix));
    }
    // A label's name has no dash. The capital keeps A-B apart from A_B.
    format!(",key_{}={}", field.to_ascii_lowercase().replace('-', "D"), quoted(&text))
}

/// A label's value. The format knows these three escapes and no others.
fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;
    use crate::watch::example;

    #[test]
    fn label_values_are_escaped() {
        assert_eq!(quoted("a\"} 1\nb\\é"), r#""a\"} 1\nb\\é""#);
    }

    #[test]
    fn each_family_comes_once_with_all_its_samples() {
        let text = render(Some(&example(Instant::now(), 2, "job")), false);
        let family = "# HELP crossmem_target_messages_total Calls and posts sent to the target.\n\
                      # TYPE crossmem_target_messages_total counter\n\
                      crossmem_target_messages_total{id=\"202\",nucid=\"0\"} 5000000\n\
                      crossmem_target_messages_total{id=\"300\",nucid=\"0\"} 0\n#";
        assert!(text.contains(family) && !text.contains("crossmem_client_"), "{text}");
    }
}
