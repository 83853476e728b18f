//! Finds the orderings and barriers in the source, and puts each behind a switch.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use proc_macro2::{Delimiter, TokenStream, TokenTree};
use walkdir::WalkDir;

/// One way to weaken one site.
pub struct Mutant {
    /// Free of line numbers, so that a reason outlives edits elsewhere in the file.
    pub name: String,
    pub file: PathBuf,
    bytes: Range<usize>,
    weak: String,
}

/// Stands for a call that is left out.
const NOTHING: &str = "()";
/// `Barrier::pass`, which is a method and so needs a switch of its own.
const PASS: &str = "pass";

pub fn scan(root: &Path, folders: &[&str]) -> Result<Vec<Mutant>> {
    let mut mutants = Vec::new();
    for entry in folders.iter().flat_map(|to| WalkDir::new(root.join(to)).sort_by_file_name()) {
        let path = entry?.into_path();
        if path.extension().is_some_and(|extension| extension == "rs") {
            let found = scan_file(path.strip_prefix(root)?, &std::fs::read_to_string(&path)?);
            mutants.extend(found.with_context(|| format!("scan {}", path.display()))?);
        }
    }
    Ok(mutants)
}

/// Gives `source` with each of its mutants behind the switch of that mutant's number.
pub fn instrument(file: &Path, source: &str, mutants: &[Mutant]) -> String {
    let mut edits = Vec::from_iter(mutants.iter().enumerate().filter(|(_, m)| m.file == file));
    let mut text = source.to_owned();
    // From the end, so that the offsets before an edit stay true.
    edits.reverse();
    for site in edits.chunk_by(|(_, one), (_, other)| one.bytes == other.bytes) {
        let bytes = site[0].1.bytes.clone();
        let switched = site.iter().fold(source[bytes.clone()].to_owned(), |strong, (number, m)| {
            let is_on = format!("crate::switch::is_on({number})");
            if strong.starts_with(PASS) {
                format!("pass_unless({is_on})")
            } else {
                format!("(if {is_on} {{ {} }} else {{ {strong} }})", m.weak)
            }
        });
        text.replace_range(bytes, &switched);
    }
    text
}

fn scan_file(file: &Path, source: &str) -> Result<Vec<Mutant>> {
    let mut scanner = Scanner { file, source, function: String::new(), mutants: Vec::new() };
    scanner.walk(source.parse().map_err(|error| anyhow!("{error}"))?);
    Ok(scanner.mutants)
}

struct Scanner<'a> {
    file: &'a Path,
    source: &'a str,
    /// The last one that began.
    function: String,
    mutants: Vec<Mutant>,
}

impl Scanner<'_> {
    fn walk(&mut self, stream: TokenStream) {
        let tokens = Vec::from_iter(stream);
        let mut at = 0;
        while let Some(token) = tokens.get(at) {
            let rest = &tokens[at + 1..];
            at += 1 + match token {
                TokenTree::Group(group) => {
                    self.walk(group.stream());
                    0
                }
                TokenTree::Ident(word) if word == "use" => {
                    rest.iter().position(|token| is_punct(token, ';')).unwrap_or(0)
                }
                TokenTree::Ident(word)
                    if word == "fn" && matches!(rest, [TokenTree::Ident(_), ..]) =>
                {
                    self.function = rest[0].to_string();
                    1
                }
                TokenTree::Ident(_) => self.visit(&tokens, at),
                _ => 0,
            };
        }
    }

    /// Records the mutants of the word at `at`. Gives how many more tokens they cover.
    fn visit(&mut self, tokens: &[TokenTree], at: usize) -> usize {
        let mut first = at;
        while first >= 3 && tokens[first - 2..first].iter().all(|token| is_punct(token, ':')) {
            first -= 3;
        }
        let arguments = match tokens.get(at + 1) {
            Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Parenthesis => {
                Some(group.stream().to_string())
            }
            _ => None,
        };
        let covered = usize::from(arguments.is_some());
        let word = tokens[at].span().byte_range();
        let bytes =
            tokens[first].span().byte_range().start..tokens[at + covered].span().byte_range().end;
        let (strong, path) = (&self.source[bytes.clone()], &self.source[bytes.start..word.start]);
        let weaker: Vec<String> = match (&self.source[word], arguments) {
            ("fence", Some(order)) if order.ends_with("SeqCst") => {
                vec![strong.replace("SeqCst", "AcqRel")]
            }
            ("fence", Some(order)) if order.ends_with("AcqRel") => {
                ["Acquire", "Release"].map(|half| strong.replace("AcqRel", half)).into()
            }
            ("fence" | "compiler_fence" | "light_barrier" | PASS, Some(_)) => vec![NOTHING.into()],
            ("heavy_barrier", Some(_)) => {
                vec!["crate::sys::fence(crate::sys::Ordering::SeqCst)".into()]
            }
            ("Heavy", None) if path.ends_with("Barrier::") => vec![format!("{path}Fence")],
            ("AcqRel", None) => ["Acquire", "Release"].map(|half| format!("{path}{half}")).into(),
            ("Acquire" | "Release" | "SeqCst", None) => vec![format!("{path}Relaxed")],
            _ => return 0,
        };
        for weak in weaker {
            let change =
                format!("{strong} -> {weak}").replace("crate::sys::", "").replace("Ordering::", "");
            let mut name = format!("{} {}: {change}", self.file.display(), self.function);
            let earlier =
                self.mutants.iter().filter(|mutant| mutant.name.starts_with(&name)).count();
            if earlier > 0 {
                name += &format!(" #{}", earlier + 1);
            }
            self.mutants.push(Mutant { name, file: self.file.into(), bytes: bytes.clone(), weak });
        }
        covered
    }
}

fn is_punct(token: &TokenTree, mark: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == mark)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_is_found_but_only_in_code() {
        let source = r#"
            use std::sync::atomic::{Ordering::Acquire, fence};
            /// Ordering::Release
            fn light_barrier() { compiler_fence(SeqCst); log("fence(SeqCst)") }
            fn f() {
                a.load(Acquire); // heavy_barrier()
                a.fetch_update(atomic::Ordering::Release, Acquire, |_| None);
                sys::fence(Ordering::SeqCst);
                Barrier::Heavy.pass();
                heavy_barrier()
            }"#;
        let mutants = scan_file(Path::new("a"), source).unwrap();
        let expected = [
            "a light_barrier: compiler_fence(SeqCst) -> ()",
            "a f: Acquire -> Relaxed",
            "a f: atomic::Release -> atomic::Relaxed",
            "a f: Acquire -> Relaxed #2",
            "a f: sys::fence(SeqCst) -> sys::fence(AcqRel)",
            "a f: Barrier::Heavy -> Barrier::Fence",
            "a f: pass() -> ()",
            "a f: heavy_barrier() -> fence(SeqCst)",
        ];
        assert_eq!(Vec::from_iter(mutants.iter().map(|mutant| &mutant.name)), expected);
    }

    #[test]
    fn each_half_of_an_exchange_has_its_own_switch() {
        let (file, source) = (Path::new("a"), "é.swap(0, AcqRel)");
        assert_eq!(
            instrument(file, source, &scan_file(file, source).unwrap()),
            "é.swap(0, (if crate::switch::is_on(0) { Acquire } else { \
             (if crate::switch::is_on(1) { Release } else { AcqRel }) }))"
        );
    }
}
