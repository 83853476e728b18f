//! Why some mutants survive: paragraphs of names, each followed by an indented reason.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

pub struct Reasons(BTreeMap<String, String>);

impl Reasons {
    pub fn parse(text: &str) -> Result<Self> {
        let mut reasons = BTreeMap::new();
        for paragraph in text.split("\n\n") {
            let lines = paragraph.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
            let (reason, names): (Vec<_>, Vec<_>) = lines.partition(|line| line.starts_with(' '));
            let reason = Vec::from_iter(reason.into_iter().map(str::trim)).join(" ");
            ensure!(
                names.is_empty() == reason.is_empty(),
                "needs a name and a reason: {paragraph}"
            );
            reasons.extend(names.into_iter().map(|name| (name.to_owned(), reason.clone())));
        }
        Ok(Self(reasons))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }
}

#[cfg(test)]
mod tests {
    use super::Reasons;

    #[test]
    fn every_name_needs_a_reason() {
        let reasons = Reasons::parse("# note\n\na\nb\n  one\n  two\n").unwrap();
        assert_eq!(
            ["a", "b", "c"].map(|name| reasons.get(name)),
            [Some("one two"), Some("one two"), None]
        );
        assert!(Reasons::parse("a\n\nb\n  one\n").is_err());
    }
}
