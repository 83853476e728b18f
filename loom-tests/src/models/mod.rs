//! One file for each protocol. What precedes `race` in a model only sets the scene.

mod admission;
mod death;
mod delivery;
mod ending;
mod garbling;
mod parking;
mod table;
mod timeout;
mod trim;
mod waking;
