//! The docs show the examples as they are tested.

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

#[test]
fn the_page_on_types_shows_the_tested_examples() {
    let from = |example: &'static str, start| &example[example.find(start).unwrap()..];
    for code in [
        from(include_str!("../svcd/examples/greeter/schema.rs"), "use "),
        from(include_str!("../svcd/examples/greeter/server.rs"), "fn main"),
        from(include_str!("../svcd/examples/greeter/client.rs"), "fn main"),
        from(include_str!("../bindings/python/examples/greet.py"), "greeter"),
    ] {
        assert!(include_str!("../docs/types.md").contains(code), "the page lacks:\n{code}");
    }
}
