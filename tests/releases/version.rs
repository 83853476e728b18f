//! The programs of a release, or today's.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::fixture::*;
use crate::peer::{self, Answer, Order, Role};

#[derive(Debug)]
pub struct Release {
    pub commit: &'static str,
    pub source: PathBuf,
    /// Its programs and libraries.
    pub built: PathBuf,
}

impl Release {
    fn build(commit: &'static str) -> Self {
        let folder = build_folder(commit);
        fs::create_dir_all(&folder).unwrap();
        let lock = File::create(folder.join("lock")).unwrap();
        lock.lock().unwrap();
        let source = folder.join("source");
        if !source.exists() {
            // Renamed once it is whole, as a run can be interrupted.
            let unpack = r#"mkdir -p "$2.part" && git archive -o "$2.tar" "$1" &&
                tar -xf "$2.tar" -C "$2.part" && rm "$2.tar" && mv "$2.part" "$2""#;
            run_to_end(
                Command::new("sh")
                    .args(["-c", unpack, "sh", commit])
                    .arg(&source)
                    .current_dir(WORKSPACE),
            );
        }
        let [fixture, peer] = ["system/fixture/portable/mod.rs", "releases/peer.rs"]
            .map(|file| Path::new(env!("CARGO_MANIFEST_DIR")).join(file));
        let main = format!(
            "#[path = {fixture:?}] mod fixture; #[path = {peer:?}] mod peer;
            fn main() {{ peer::run(&mut fixture::Cue::with_test()) }}"
        );
        write_if_changed(&source.join("tools/src/bin/peer.rs"), main.as_bytes());
        let packages = "--locked --package crossmem-tools --package crossmem-c";
        Self { commit, built: cargo_build(&source, commit, packages), source }
    }
}

/// Spares Cargo a rebuild.
pub fn write_if_changed(path: &Path, content: &[u8]) {
    if fs::read(path).ok().as_deref() != Some(content) {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
}

/// Builds them on first use, so call it before making a site. None without git history.
pub fn releases() -> &'static [Release] {
    static BUILT: LazyLock<Vec<Release>> =
        LazyLock::new(|| crate::RELEASES.map(Release::build).into());
    let is_in_history = |commit: &&str| {
        let mut git = program("git", &format!("cat-file -e {commit}"));
        git.current_dir(WORKSPACE).output().is_ok_and(|output| output.status.success())
    };
    if require("git history", crate::RELEASES.iter().all(is_in_history)) { &BUILT } else { &[] }
}

#[derive(Clone, Copy)]
pub enum Version {
    Released(&'static Release),
    Today,
}

/// Runs `test` with each way of giving `N` parties a release's version or today's, but for the
/// one in which all have today's.
pub fn for_each_mix<const N: usize>(test: impl Fn([Version; N])) {
    for release in releases() {
        for released in 1..1 << N {
            let mix = std::array::from_fn(|party| match released >> party & 1 {
                1 => Version::Released(release),
                _ => Version::Today,
            });
            // Shown if the test fails.
            println!("mix: {:?}", mix.map(Version::name));
            test(mix);
        }
    }
}

impl Version {
    pub fn name(self) -> &'static str {
        match self {
            Self::Released(release) => release.commit,
            Self::Today => "today",
        }
    }

    pub fn crossmem(self, arguments: &str) -> Command {
        match self {
            Self::Released(release) => program(release.built.join("crossmem"), arguments),
            Self::Today => crossmem(arguments),
        }
    }

    /// With this version's svcd.
    pub fn site(self) -> Site {
        let mut site = Site::without_svcd();
        site.start_svcd_as(self.crossmem("svcd"));
        site
    }

    /// Returns once the peer has connected or registered.
    #[track_caller]
    pub fn peer(self, site: &Site, role: Role) -> Process {
        let mut peer = site.spawn(match self {
            Self::Released(release) => Command::new(release.built.join("peer")),
            Self::Today => script(peer::run),
        });
        peer.tell(role);
        peer.wait();
        peer
    }
}

impl Process {
    /// For a peer that is a client.
    #[track_caller]
    pub fn order(&mut self, order: Order) -> Answer {
        self.tell(order);
        self.hear()
    }
}
