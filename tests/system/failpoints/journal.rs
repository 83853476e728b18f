//! What became of each connection's messages, in a file that outlasts both of its ends.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

/// One byte each.
#[derive(Clone, Copy)]
pub enum Event {
    /// The client was told that a message had gone.
    Sent,
    /// The target found a message whole and in its turn.
    Received,
    /// The client got response 148.
    CutOff,
    /// For each message that was unconfirmed when the client was cut off or left.
    Doubted,
}

pub struct Journal(File);

impl Journal {
    /// In the working folder, which is the site's.
    pub fn of(job: &str) -> Self {
        Self(File::options().create(true).append(true).open(format!("{job}.journal")).unwrap())
    }

    pub fn note(&self, event: Event) {
        (&self.0).write_all(&[event as u8]).unwrap();
    }
}

/// Checks every journal in `folder`. Only if `a_target_ended` may a client have been cut off.
pub fn audit(folder: &Path, a_target_ended: bool, killed_clients: &[u32]) {
    let files = folder.read_dir().unwrap().map(|file| file.unwrap().path());
    let mut total = 0;
    for file in files.filter(|file| file.extension().is_some_and(|kind| kind == "journal")) {
        let events = fs::read(&file).unwrap();
        let [sent, received, cut_off, doubted] =
            [Event::Sent, Event::Received, Event::CutOff, Event::Doubted]
                .map(|event| events.iter().filter(|&&byte| byte == event as u8).count());
        let doubted = if a_target_ended { doubted } else { 0 };
        let job = file.file_stem().unwrap().to_string_lossy();
        let was_killed = killed_clients.iter().any(|pid| job.starts_with(&format!("{pid}-")));
        assert!(cut_off == 0 || a_target_ended, "{job} was cut off from a live target");
        assert!(
            received + doubted >= sent,
            "{job}: {received} of {sent} arrived, {doubted} in doubt"
        );
        // Its last message may have gone without its knowing.
        let unknown = usize::from(was_killed || cut_off > 0);
        assert!(received <= sent + unknown, "{job}: {received} arrived, but {sent} were sent");
        total += received;
    }
    assert!(total > 0);
}
