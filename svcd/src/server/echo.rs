//! The simplest server. It is not in the command's own crate, which is built without optimisation.

use crossmem::{Error, Result, Target};

/// Replies to each call with its request, until the target is stopped.
pub fn echo(target: &Target) -> Result<()> {
    loop {
        match target.receive() {
            Ok(request) if request.is_call() => {
                let len = request.len();
                match request.reply_with(len, |request, reply| reply.copy_from_slice(request)) {
                    // The caller has been told.
                    Ok(()) | Err(Error::ReplyTooLarge { .. }) => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(_post) => {}
            Err(Error::Stopped) => return Ok(()),
            Err(error) => return Err(error),
        }
    }
}
