//! Report definitions: any bytes give reports that run, or an error that is safe to print.

#![no_main]

use crossmem_engine::monitor::MonitorOptions;
use crossmem_engine::record::{Buffer, Command};
use crossmem_engine::report::{Definitions, Format, Report};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut definitions = Definitions::none();
    if let Err(error) = definitions.add_text(bytes) {
        return assert!(!error.to_string().contains(char::is_control));
    }
    let mut monitor = MonitorOptions::default().reports(definitions).start().unwrap();
    let mut command = Command::new();
    monitor.add(&command.as_record());
    command.set_isn(u64::MAX).set_buffer(Buffer::User, &bytes[..bytes.len().min(300)]).unwrap();
    monitor.add(&command.as_record());
    Report::write_all_to(&monitor.close().unwrap(), std::io::sink(), Format::Table).unwrap();
});
