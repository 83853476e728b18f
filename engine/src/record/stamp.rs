//! What a nucleus adds to each record: its number, its IDs, and where it runs.

use std::fs;
use std::os::unix::fs::MetadataExt;

use super::cut::Excerpt;
use super::layout::{Fixed, PADDING, given};
use super::{Command, Record};

pub(crate) struct Stamp {
    pub dbid: u16,
    pub nucid: u16,
    /// The operating-system fields, for commands that leave them empty.
    origin: Option<Fixed>,
}

impl Stamp {
    pub fn new(dbid: u16, nucid: u16, with_origin: bool) -> Self {
        Self { dbid, nucid, origin: with_origin.then(this_process) }
    }

    /// Writes the record into `bytes`, which must be exactly as long.
    #[inline(always)]
    pub fn write(&self, excerpt: &Excerpt<'_>, sequence: u64, bytes: &mut [u8]) {
        // Only the private original is read: the copy lies in another core's cache.
        let (original, copy) = (excerpt.original(), excerpt.write_fixed(bytes));
        if original.given & given::SEQUENCE == 0 {
            copy.sequence.set(sequence);
        }
        if original.given & given::DBID == 0 {
            copy.dbid.set(self.dbid);
        }
        if original.given & given::NUCID == 0 {
            copy.nucid.set(self.nucid);
        }
        let Some(origin) = &self.origin else { return };
        macro_rules! fill {
            ($($($member:ident).+),+) => {$(
                if is_blank(&original.$($member).+) {
                    copy.$($member).+ = origin.$($member).+;
                }
            )+};
        }
        fill!(job_name, job_class, job_id.kind, job_id.number, account, step_name, terminal_name);
        fill!(caller_id.cpu, caller_id.vm, caller_id.address_space);
    }
}

#[inline(always)]
fn is_blank<const N: usize>(text: &[u8; N]) -> bool {
    *text == [PADDING; N]
}

impl Record<'_> {
    /// Whether the command set DBID, so that it need not be the nucleus's.
    #[inline(always)]
    pub(crate) fn names_its_database(&self) -> bool {
        self.fixed.given & given::DBID != 0
    }
}

impl Command {
    /// Describes the client that sent the command: JOBNAME, JOBID and OPSYSID from its
    /// job and process, and SECUID and SECGID from the user and group that the kernel gave.
    pub fn set_caller(&mut self, caller: &crossmem::Peer) -> &mut Self {
        let fixed = self.fixed_mut();
        set_process(fixed, *b"JOB", caller.pid());
        fixed.job_name = padded(&caller.job());
        fixed.security_user = padded(&caller.uid().to_string());
        let (decimal, hex) = (caller.gid().to_string(), format!("{:08x}", caller.gid()));
        fixed.security_group = padded(if decimal.len() < 8 { &decimal } else { &hex });
        self
    }
}

/// Cut to fit, between two characters.
fn padded<const N: usize>(text: &str) -> [u8; N] {
    let len = (0..=N.min(text.len())).rfind(|&len| text.is_char_boundary(len)).unwrap_or(0);
    std::array::from_fn(|index| if index < len { text.as_bytes()[index] } else { PADDING })
}

fn set_process(fixed: &mut Fixed, kind: [u8; 3], pid: u32) {
    const DIGITS: &[u8] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
    // As on z/OS, a number of more than five digits leaves only the kind's first letter.
    let long = format!("{}{:02}", char::from(kind[0]), pid / 100_000);
    fixed.job_id.kind = if pid < 100_000 { kind } else { padded(&long) };
    fixed.job_id.number = padded(&format!("{:05}", pid % 100_000));
    fixed.caller_id.address_space =
        [3, 2, 1, 0].map(|place| DIGITS[(pid / 62_u32.pow(place) % 62) as usize]);
}

fn this_process() -> Fixed {
    let read = |path| fs::read_to_string(path).unwrap_or_default().trim_end().to_owned();
    let terminal = (0..3).find_map(|fd| {
        let path = fs::read_link(format!("/proc/self/fd/{fd}")).ok()?;
        let name = path.to_str()?.strip_prefix("/dev/")?;
        (name.starts_with("pts/") || name.starts_with("tty")).then(|| name.to_owned())
    });
    let groups = read("/proc/self/cgroup");
    let group = groups.rsplit('/').next().unwrap_or_default();
    let kind = match &terminal {
        Some(_) => *b"TSU",
        None if group.ends_with(".service") => *b"STC",
        None => *b"JOB",
    };
    // Field 41 of proc_pid_stat(5). The second is a name, which may hold blanks.
    let stat = read("/proc/thread-self/stat");
    let policy =
        stat.rsplit(") ").next().and_then(|rest| rest.split(' ').nth(41 - 3)?.parse().ok());
    let namespace = fs::metadata("/proc/self/ns/pid").map(|file| format!("{:08x}", file.ino()));

    let mut fixed = Fixed::blank();
    set_process(&mut fixed, kind, std::process::id());
    fixed.job_name = padded(&read("/proc/self/comm"));
    fixed.step_name = padded(&read("/proc/thread-self/comm"));
    fixed.job_class =
        [policy.and_then(|policy: usize| b"OFRB IDE".get(policy).copied()).unwrap_or(PADDING)];
    fixed.account = padded(group);
    fixed.terminal_name = padded(&terminal.unwrap_or_default());
    fixed.caller_id.cpu = padded(&read("/proc/sys/kernel/hostname"));
    fixed.caller_id.vm = padded(&namespace.unwrap_or_default());
    fixed
}
