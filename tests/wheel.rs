//! The Python wheel, on each CPython that the machine has.

#[allow(dead_code, unused_imports, reason = "other test programs use the rest")]
#[path = "system/fixture/mod.rs"]
mod fixture;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use fixture::*;

/// `CROSSMEM_TEST_WHEEL`, or one that is built as quickly as can be.
fn wheel() -> PathBuf {
    std::env::var_os("CROSSMEM_TEST_WHEEL").map(Into::into).unwrap_or_else(|| {
        let (target, out) = (build_folder("today").join("target"), build_folder("wheel"));
        let _ = std::fs::remove_dir_all(&out);
        let mut build =
            program(Path::new(python::BINDING).join("wheel"), "--locked --profile dev --out");
        run_to_end(quickly(build.arg(&out)).env("CARGO_TARGET_DIR", target));
        out.read_dir().unwrap().next().unwrap().unwrap().path()
    })
}

/// Whether an interpreter runs `code` without an error, and what it prints.
fn ask(interpreter: &Path, code: &str) -> Option<String> {
    let output = Command::new(interpreter).args(["-c", code]).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().into())
}

fn has_own_tests(interpreter: &Path) -> bool {
    ask(interpreter, "import test.test_concurrent_futures").is_some()
}

/// One for each version from 3.11 on, from the path and from pyenv. One with its own tests is preferred.
fn interpreters() -> BTreeMap<String, PathBuf> {
    let pyenv = std::env::home_dir().unwrap_or_default().join(".pyenv/versions").read_dir();
    let folders = Vec::from_iter(std::env::split_paths(&std::env::var_os("PATH").unwrap()))
        .into_iter()
        .chain(pyenv.into_iter().flatten().flatten().map(|version| version.path().join("bin")));
    let mut found = BTreeMap::new();
    for folder in folders {
        for version in (11..30).map(|minor| format!("python3.{minor}")) {
            let path = folder.join(&version);
            let is_better = !found.contains_key(&version) || has_own_tests(&path);
            if is_better && ask(&path, "import venv").is_some() {
                found.insert(version, path);
            }
        }
    }
    found
}

/// The `bin` folder of a new virtual environment for each, with the wheel in it.
static INSTALLED: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    let wheel = wheel();
    assert!(wheel.to_string_lossy().contains("cp311-abi3-manylinux_2_28"), "{wheel:?}");
    let install = |(version, interpreter): (String, PathBuf)| {
        let bin = build_folder(&version).join("bin");
        run_to_end(
            program(interpreter, "-m venv --clear --without-pip").arg(build_folder(&version)),
        );
        let mut pip = program("python3", "-m pip --python");
        run_to_end(pip.arg(bin.join("python")).args(["install", "--no-index"]).arg(&wheel));
        bin
    };
    interpreters().into_iter().map(install).collect()
});

const OBJECTS: &str = "
import concurrent.futures, crossmem, multiprocessing
for method in multiprocessing.get_all_start_methods():
    with crossmem.ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        assert list(pool.map(len, [bytearray(1 << 20), [1]])) == [1 << 20, 1]
for codec in 'pickle', 'msgpack':
    with crossmem.Target(codec, codec=codec) as target, concurrent.futures.ThreadPoolExecutor() as threads:
        threads.submit(target.serve, sorted)
        assert crossmem.Client(codec, codec=codec).call({'b': 1, 'a': 2}) == ['a', 'b']
        target.stop()
";

#[test]
fn the_package_and_its_command_work() {
    assert!(!INSTALLED.is_empty());
    for bin in &*INSTALLED {
        let site = Site::without_svcd();
        let run = |name, arguments| site.spawn(alone(program(bin.join(name), arguments)));
        let _echo = run("crossmem", "echo shout");
        assert_eq!(run("crossmem", "call shout").feed("hi").end_input().succeeds(), "hi");
        assert!(run("crossmem", "ids").succeeds().contains("shout"));
        let mut subscriber = run("crossmem", "subscribe news --count 1");
        until("it is listed", || run("crossmem", "topics").succeeds().contains("news"));
        run("crossmem", "publish news").feed("one\n").end_input().succeeds();
        assert_eq!(subscriber.succeeds(), "one\n");
        run("crossmem", "top").exits(2, &["top needs a terminal"]);
        run("crossmem", "call").exits(2, &["Usage: crossmem call"]);
        site.write(
            "objects.py",
            format!("if __name__ == '__main__':{}", OBJECTS.replace('\n', "\n ")),
        );
        run("python", "objects.py").succeeds();
        let mut svcd = run("crossmem", "svcd");
        until("it serves", || site.svcd_pid().is_some_and(|pid| pid.as_raw() as u32 == svcd.pid()));
        svcd.terminate();
    }
}

#[test]
fn the_executor_passes_cpythons_own_tests() {
    let newest =
        INSTALLED.iter().rev().map(|bin| bin.join("python")).find(|one| has_own_tests(one));
    if require("a CPython with its `test` package", newest.is_some()) {
        let script = Path::new(python::BINDING).join("tests/cpython.py");
        run_to_end(Command::new(newest.unwrap()).arg(script).current_dir(std::env::temp_dir()));
    }
}
