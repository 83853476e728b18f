//! Gives the shared library the name under which `install.sh` installs it.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // Never unloaded: a nucleus's thread and the errors of other threads outlive a dlclose.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libcrossmem.so.0,-z,nodelete");
}
