//! Places at which a test can kill or stop this process. See `docs/faults.md`.

/// Marks a step of a protocol. Tests find the names, `party.scene.step`, in the source.
///
/// It is nothing at all without both the `failpoints` feature and debug assertions.
#[inline(always)]
pub fn failpoint(_name: &'static str) {
    #[cfg(all(feature = "failpoints", debug_assertions))]
    if let Some(trap) = &*armed::TRAP {
        trap.spring_at(_name);
    }
}

#[cfg(all(feature = "failpoints", debug_assertions))]
mod armed {
    use std::sync::LazyLock;

    pub static TRAP: LazyLock<Option<Trap>> = LazyLock::new(|| {
        let setting = std::env::var("CROSSMEM_FAILPOINT").ok()?;
        Some(Trap::parse(&setting).expect("CROSSMEM_FAILPOINT must be `kill|stop NAME FILE`"))
    });

    pub struct Trap {
        signal: libc::c_int,
        name: String,
        /// The trap springs only by deleting this file: once, and when the test is ready.
        fuse: String,
    }

    impl Trap {
        fn parse(setting: &str) -> Option<Self> {
            let mut words = setting.splitn(3, ' ');
            let signal = match words.next()? {
                "kill" => libc::SIGKILL,
                "stop" => libc::SIGSTOP,
                _ => return None,
            };
            Some(Self { signal, name: words.next()?.into(), fuse: words.next()?.into() })
        }

        #[cold]
        pub fn spring_at(&self, name: &str) {
            if name == self.name && std::fs::remove_file(&self.fuse).is_ok() {
                // SAFETY: raise takes no pointers, and neither signal runs a handler.
                unsafe { libc::raise(self.signal) };
            }
        }
    }
}
