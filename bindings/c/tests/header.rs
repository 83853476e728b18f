//! The header is generated and committed. To bring it up to date:
//! `CROSSMEM_WRITE_HEADER=1 cargo test -p crossmem-c`

use std::fs;
use std::path::Path;

#[test]
fn the_header_is_current() {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(package.join("cbindgen.toml")).unwrap();
    let builder = cbindgen::Builder::new().with_config(config).with_src(package.join("src/lib.rs"));
    let mut header = Vec::new();
    builder.generate().unwrap().write(&mut header);
    // Rust changes these through shared references. In C, const would suggest that threads
    // may share them.
    let header = [
        "crossmem_client *",
        "crossmem_target *",
        "crossmem_nucleus *",
        "crossmem_publisher *",
        "crossmem_subscriber *",
    ]
    .iter()
    .fold(String::from_utf8(header).unwrap(), |header, handle| {
        header.replace(&format!("const {handle}"), handle)
    });
    let path = package.join("include/crossmem.h");
    if std::env::var_os("CROSSMEM_WRITE_HEADER").is_some() {
        fs::write(&path, &header).unwrap();
    }
    assert!(
        fs::read_to_string(path).unwrap() == header,
        "crossmem.h is out of date; run CROSSMEM_WRITE_HEADER=1 cargo test -p crossmem-c"
    );
}
