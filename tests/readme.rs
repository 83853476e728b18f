//! The README shows the examples as they are compiled.

#[test]
fn the_readme_shows_the_compiled_examples() {
    let examples =
        [include_str!("../ipc/examples/shout.rs"), include_str!("../ipc/examples/hello.rs")];
    for example in examples {
        let code = &example[example.find("fn main").unwrap()..];
        assert!(include_str!("../README.md").contains(code), "the README lacks:\n{code}");
    }
}
