//! The models, built once from an instrumented copy of the workspace.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use walkdir::{DirEntry, WalkDir};

use crate::mutant::{Mutant, instrument};

pub struct Model {
    name: String,
    time: Duration,
    reached: Vec<usize>,
}

pub struct Suite {
    program: PathBuf,
    /// The quickest first.
    models: Vec<Model>,
}

impl Suite {
    /// Also runs each model as it is, to learn its time and the sites that it reaches.
    pub fn build(root: &Path, mutants: &[Mutant]) -> Result<Self> {
        let copy = tempfile::tempdir()?;
        copy_instrumented(root, copy.path(), mutants)?;
        // A folder of its own, or cargo would take the copy's build for the checkout's.
        let program = compile(copy.path(), &root.join("target/weaken"))?;
        let mut suite = Self { program, models: Vec::new() };
        let list = Command::new(&suite.program).arg("--list").output()?.stdout;
        for name in String::from_utf8(list)?.lines().filter_map(|line| line.strip_suffix(": test"))
        {
            let began = Instant::now();
            let output = suite.run(name, None)?;
            let log = String::from_utf8_lossy(&output.stderr);
            ensure!(output.status.success(), "{name} fails with nothing weakened:\n{log}");
            let reached =
                log.lines().filter_map(|line| line.strip_prefix("reached ")?.parse().ok());
            suite.models.push(Model {
                name: name.into(),
                time: began.elapsed(),
                reached: reached.collect(),
            });
        }
        suite.models.sort_by_key(|model| model.time);
        Ok(suite)
    }

    pub fn reaching(&self, mutant: usize) -> impl Iterator<Item = &Model> {
        self.models.iter().filter(move |model| model.reached.contains(&mutant))
    }

    /// The first model that fails with `mutant`, and its complaint.
    pub fn catch(&self, mutant: usize) -> Result<Option<String>> {
        for Model { name, .. } in self.reaching(mutant) {
            let Output { status, stderr, .. } = self.run(name, Some(mutant))?;
            if !status.success() {
                let log = String::from_utf8_lossy(&stderr);
                // A model that was killed has caught nothing.
                let complaint = log.lines().skip_while(|line| !line.contains("panicked at")).nth(1);
                let complaint = complaint.with_context(|| format!("{name}: {status}\n{log}"))?;
                return Ok(Some(format!("{name}: {complaint:.80}")));
            }
        }
        Ok(None)
    }

    fn run(&self, model: &str, mutant: Option<usize>) -> Result<Output> {
        let mut command = Command::new(&self.program);
        command.args(["--exact", model, "--nocapture"]).env("RUST_BACKTRACE", "0");
        command.env_remove("WEAKEN").envs(mutant.map(|number| ("WEAKEN", number.to_string())));
        command.output().with_context(|| format!("run {model}"))
    }
}

fn copy_instrumented(root: &Path, copy: &Path, mutants: &[Mutant]) -> Result<()> {
    // Cargo reads every member's manifest, and looks for the sources that each names.
    let is_source = |entry: &DirEntry| {
        let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
        !is_hidden
            && !entry.path().join("CACHEDIR.TAG").exists()
            && entry.path() != root.join("target")
    };
    for entry in WalkDir::new(root).min_depth(1).into_iter().filter_entry(is_source) {
        let entry = entry?;
        let file = entry.path().strip_prefix(root)?;
        if entry.file_type().is_dir() {
            fs::create_dir(copy.join(file))?;
        } else if file.extension().is_some_and(|end| end == "rs" || end == "toml" || end == "lock")
        {
            fs::write(
                copy.join(file),
                instrument(file, &fs::read_to_string(entry.path())?, mutants),
            )?;
        }
    }
    let lib = copy.join("loom-tests/src/lib.rs");
    let switch = "#[path = \"bin/weaken/switch.rs\"]\nmod switch;\n";
    let lib_source = format!("#![allow(warnings)]\n{}{switch}", fs::read_to_string(&lib)?);
    Ok(fs::write(lib, lib_source)?)
}

/// Gives the test program.
fn compile(workspace: &Path, target: &Path) -> Result<PathBuf> {
    let output = Command::new(env!("CARGO"))
        .args([
            "test",
            "--package",
            env!("CARGO_PKG_NAME"),
            "--test",
            "models",
            "--no-run",
            "--quiet",
        ])
        .args(["--message-format=json-render-diagnostics", "--target-dir"])
        .arg(target)
        .current_dir(workspace)
        .stderr(Stdio::inherit())
        .output()?;
    ensure!(output.status.success(), "the instrumented copy does not compile");
    let messages =
        serde_json::Deserializer::from_slice(&output.stdout).into_iter::<serde_json::Value>();
    let mut programs = messages.flatten().filter(|message| message["target"]["name"] == "models");
    let program = programs.find_map(|message| Some(message["executable"].as_str()?.into()));
    program.context("cargo built no test program")
}
