//! The secrets with which a gateway logs in. Their files are read again for each attempt, so
//! they can be replaced while it runs. No secret reaches a log or an error.

use std::io::Read;
use std::path::{Path, PathBuf};

use async_nats::{Auth, AuthError};
use crossmem::{Error, Result};
use nkeys::KeyPair;

use crate::failure_log::FailureLog;

const MAX_SECRET_BYTES: u64 = 64 * 1024;

#[derive(Clone, Copy)]
pub enum Kind {
    Password,
    Token,
    Nkey,
    Creds,
}

#[derive(Default)]
pub struct Credentials {
    /// The latest that could be read.
    pub auth: Auth,
    key: Option<KeyPair>,
    files: Vec<(Kind, PathBuf)>,
    failure: FailureLog,
}

impl Credentials {
    /// What the file holds replaces what is known of that kind.
    pub fn add_file(&mut self, kind: Kind, path: &Path) -> Result<()> {
        self.read(kind, path)?;
        // A pipe gives its secret once.
        if path.is_file() {
            self.files.push((kind, path.into()));
        }
        Ok(())
    }

    /// The answer to a server's greeting.
    pub fn log_in(&mut self, nonce: &[u8]) -> Result<Auth, AuthError> {
        for (kind, path) in self.files.clone() {
            if let Err(error) = self.read(kind, &path) {
                self.failure.warn(format!("{error}; using what it held before"));
            }
        }
        let signature = self.key.as_ref().map(|key| key.sign(nonce)).transpose();
        let mut auth = self.auth.clone();
        auth.signature = signature.map_err(AuthError::new)?;
        Ok(auth)
    }

    fn read(&mut self, kind: Kind, path: &Path) -> Result<()> {
        let is_not = |what| Error::Invalid(format!("{} is not {what}", path.display()));
        match kind {
            Kind::Password => self.auth.password = Some(read_text("--password-file", path)?),
            Kind::Token => self.auth.token = Some(read_text("--token-file", path)?),
            Kind::Nkey => {
                let key = KeyPair::from_seed(&read_text("--nkey", path)?);
                let key = key.map_err(|_| is_not("an NKey seed"))?;
                (self.auth.nkey, self.key) = (Some(key.public_key()), Some(key));
            }
            Kind::Creds => {
                let both = jwt_and_key(&read_text("--creds", path)?);
                let (jwt, key) = both.ok_or_else(|| is_not("a credentials file"))?;
                (self.auth.jwt, self.key) = (Some(jwt), Some(key));
            }
        }
        Ok(())
    }
}

/// Each is one word, on a line between two that are framed by dashes.
fn jwt_and_key(text: &str) -> Option<(String, KeyPair)> {
    let is_frame = |line: &str| line.starts_with("---") && line.ends_with("---");
    let is_word = |line: &str| !line.contains(' ') && !is_frame(line);
    let lines = Vec::from_iter(text.lines());
    let mut blocks =
        lines.windows(3).filter(|it| is_frame(it[0]) && is_word(it[1]) && is_frame(it[2]));
    let jwt = blocks.next()?[1];
    Some((jwt.into(), blocks.find_map(|block| KeyPair::from_seed(block[1]).ok())?))
}

/// Without a byte-order mark.
fn read_text(flag: &str, path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_SECRET_BYTES + 1).read_to_end(&mut bytes))
        .map_err(unreadable(flag))?;
    let text = tidy(&encoding_rs::UTF_8.decode(&bytes).0);
    if text.is_empty() || bytes.len() as u64 > MAX_SECRET_BYTES {
        return Err(Error::Invalid(format!(
            "{} must hold 1 to {MAX_SECRET_BYTES} bytes",
            path.display()
        )));
    }
    Ok(text)
}

/// Without the line ends, padding and blank lines that editors add.
fn tidy(text: &str) -> String {
    let lines = text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty());
    lines.collect::<Vec<_>>().join("\n")
}

/// It names the flag, as a path that does not open may be the secret itself.
pub fn unreadable(flag: &str) -> impl Fn(std::io::Error) -> Error {
    move |cause| Error::Invalid(format!("cannot read the file that {flag} names: {cause}"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_file_of_several_lines_reads_the_same_however_they_end() {
        for end in ["\n", "\r\n", "\r", "  \n", "\t\r\n\r\n"] {
            let text = ["", "BEGIN KEY", "abc", "END KEY", ""].join(end);
            assert_eq!(super::tidy(&text), "BEGIN KEY\nabc\nEND KEY");
        }
    }
}
