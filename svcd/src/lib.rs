//! The crossmem daemon: ID table, lane set-up, timeouts and clean-up.
