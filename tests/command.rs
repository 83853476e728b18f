//! The `crossmem` command as the tests run it, with failpoints.

fn main() -> std::process::ExitCode {
    crossmem_tools::main()
}
