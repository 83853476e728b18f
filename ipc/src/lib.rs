//! Zero-copy calls and posts between Linux processes, through shared memory.
