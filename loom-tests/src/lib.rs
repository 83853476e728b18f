//! Loom models of crossmem's shared-memory protocols.
