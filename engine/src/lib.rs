//! A command monitor on crossmem: log records, nucleus, hub and reports.
