//! Sets `cfg(loom)` for this package alone, so that a plain `cargo test` runs the models.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cfg=loom");
    // The protocol's files name a feature of their own package.
    println!(r#"cargo::rustc-check-cfg=cfg(feature, values("daemon"))"#);
}
