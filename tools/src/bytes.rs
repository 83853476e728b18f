//! Amounts of memory, for people.

use crossmem::daemon::Entry;

/// In at most four characters and a binary unit.
pub fn short(bytes: u64) -> String {
    let units = [(1 << 30, "G"), (1 << 20, "M"), (1 << 10, "K")];
    match units.into_iter().find(|&(size, _)| bytes >= size) {
        Some((size, unit)) if bytes < 10 * size && !bytes.is_multiple_of(size) => {
            format!("{:.1}{unit}", bytes as f64 / size as f64)
        }
        Some((size, unit)) => format!("{}{unit}", bytes / size),
        None => bytes.to_string(),
    }
}

/// The bytes that a target has in use, and an elastic one's memory limit.
pub fn in_use(bytes: u64, limit: Option<usize>) -> String {
    limit.map_or_else(|| short(bytes), |limit| format!("{}/{}", short(bytes), short(limit as u64)))
}

pub fn memory_limit(entry: &Entry) -> Option<usize> {
    entry.elastic.limits().map(|limits| limits.memory_limit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_are_short() {
        assert_eq!([0, 4096, 3 << 19, 900 << 20].map(short), ["0", "4K", "1.5M", "900M"]);
        assert_eq!(in_use(20 << 20, Some(6 << 30)), "20M/6G");
    }
}
