//! Finds the svcd that was installed with this library.

use std::ffi::{CStr, OsStr};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Once;

/// Offers it for starting on demand.
pub(crate) fn bring() {
    static LOOKED: Once = Once::new();
    LOOKED.call_once(|| {
        let own = own_file().unwrap_or_default();
        // Above `lib` or `lib/TRIPLE`. Only the build can tell a static library where it came from.
        let prefixes =
            own.ancestors().skip(2).take(2).chain(option_env!("CROSSMEM_PREFIX").map(Path::new));
        let mut programs = prefixes.map(|prefix| prefix.join("bin/crossmem-svcd"));
        if let Some(program) = programs.find(|program| program.is_file()) {
            crossmem::bring_svcd(vec![program.into()]);
        }
    });
}

/// `None` if the library is part of the program.
fn own_file() -> Option<PathBuf> {
    let mut info = MaybeUninit::<libc::Dl_info>::zeroed();
    // SAFETY: `info` is valid with or without what the call writes, and its name is null or a C string.
    let name = unsafe {
        libc::dladdr(own_file as *const libc::c_void, info.as_mut_ptr());
        CStr::from_ptr(info.assume_init().dli_fname.as_ref()?)
    };
    let file = Path::new(OsStr::from_bytes(name.to_bytes()));
    file.file_name()?.as_bytes().starts_with(b"libcrossmem").then(|| file.canonicalize().ok())?
}
