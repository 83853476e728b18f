//! How much memory this process may use.

use std::path::Path;

/// The machine's memory, or the least that a cgroup of this process allows, in bytes.
pub fn memory_capacity() -> u64 {
    // SAFETY: sysconf takes no pointers.
    let [pages, page_bytes] =
        [libc::_SC_PHYS_PAGES, libc::_SC_PAGESIZE].map(|name| unsafe { libc::sysconf(name) });
    let machine = (pages as u64).saturating_mul(page_bytes as u64);
    let cgroups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    least_limit(Path::new("/sys/fs/cgroup"), &cgroups).map_or(machine, |limit| limit.min(machine))
}

/// `cgroups` has a line for each hierarchy. That of version 2 names no controller.
fn least_limit(root: &Path, cgroups: &str) -> Option<u64> {
    let limit_of = |line: &str| {
        let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
        let (root, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join(controllers), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let read = |group| std::fs::read_to_string(root.join(group).join(file)).ok();
        Path::new(path).ancestors().filter_map(|group| read(group)?.trim().parse().ok()).min()
    };
    cgroups.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_limit_of_a_cgroup_and_its_parents_holds() {
        let root = tempfile::tempdir().unwrap();
        let files = [
            ("a/memory.max", "3000\n"),
            ("a/b/memory.max", "max\n"),
            ("a/b/c/memory.max", "5000\n"),
            ("memory/memory.limit_in_bytes", "2000\n"),
        ];
        for (file, limit) in files.map(|(file, limit)| (root.path().join(file), limit)) {
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(file, limit).unwrap();
        }
        assert_eq!(least_limit(root.path(), "0::/a/b/c\n"), Some(3000));
        assert_eq!(least_limit(root.path(), "0::/\n"), None);
        // In a container, the path is the host's, and the mount is the container's own group.
        assert_eq!(least_limit(root.path(), "5:cpu:/a\n4:memory:/host/x\n"), Some(2000));
    }
}
