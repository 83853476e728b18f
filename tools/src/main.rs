//! The `crossmem` command.

fn main() -> std::process::ExitCode {
    crossmem_tools::main()
}
