//! The crossmem command.
