//! Who holds which ID, and the files through which others find out.

mod home;
mod names;
mod registration;
mod registry;
mod rules;
mod table_file;

pub use home::Home;
pub use registration::Registration;
pub use registry::{Key, Registry};
