//! One file for each protocol. What precedes `race` in a model only sets the scene.

mod admission;
mod delivery;
mod table;
mod timeout;
mod trim;
mod waking;
