//! The README shows the examples as they are tested.

#[test]
fn the_readme_shows_the_tested_examples() {
    let rust =
        [include_str!("../svcd/examples/shout.rs"), include_str!("../svcd/examples/hello.rs")];
    let python = [
        include_str!("../bindings/python/examples/shout.py"),
        include_str!("../bindings/python/examples/hello.py"),
    ];
    let rust = rust.map(|example| &example[example.find("fn main").unwrap()..]);
    for code in rust.into_iter().chain(python.map(|example| example.lines().last().unwrap())) {
        assert!(include_str!("../README.md").contains(code), "the README lacks:\n{code}");
    }
}
