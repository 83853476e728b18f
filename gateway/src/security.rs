//! Where the broker is, and how to get in. No secret reaches a log or an error.

use std::fmt;
use std::path::PathBuf;
use std::sync::Mutex;

use async_nats::{ConnectOptions, ServerAddr};
use crossmem::{Error, Result};
use percent_encoding::percent_decode_str;

use crate::credentials::{Credentials, Kind, unreadable};

#[derive(clap::Args)]
#[command(next_help_heading = "NATS")]
pub struct SecurityFlags {
    /// The servers, separated by commas
    #[arg(long, value_name = "URL", env = "NATS_URL", hide_env_values = true)]
    nats: String,
    /// A credentials file, with a JWT and its key
    #[arg(long, value_name = "FILE", env = "NATS_CREDS", hide_env_values = true)]
    creds: Option<PathBuf>,
    /// A file with an NKey seed
    #[arg(long, value_name = "FILE", env = "NATS_NKEY", hide_env_values = true)]
    nkey: Option<PathBuf>,
    /// A file with a token [default: $NATS_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// A user name, which needs a password
    #[arg(long, value_name = "NAME", env = "NATS_USER", hide_env_values = true)]
    user: Option<String>,
    /// A file with the user's password [default: $NATS_PASSWORD]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Insist on TLS. A tls:// URL or any of the flags below does too
    #[arg(long)]
    tls: bool,
    /// The certificates to trust, in place of the system's
    #[arg(long, value_name = "FILE", env = "NATS_CA")]
    tls_ca: Option<PathBuf>,
    /// This node's certificate
    #[arg(long, value_name = "FILE", env = "NATS_CERT", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    #[arg(env = "NATS_KEY", hide_env_values = true)]
    tls_key: Option<PathBuf>,
    /// Begin with the TLS handshake, for a server that has handshake_first
    #[arg(long)]
    tls_first: bool,
}

impl fmt::Debug for SecurityFlags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SecurityFlags").finish_non_exhaustive()
    }
}

pub struct Access {
    /// Without any name or password.
    pub servers: Vec<ServerAddr>,
    pub options: ConnectOptions,
}

impl Access {
    pub fn read(flags: &SecurityFlags) -> Result<Self> {
        let (mut user, mut password) = (flags.user.clone(), None);
        let mut servers = Vec::new();
        for (number, text) in (1..).zip(flags.nats.split(',')) {
            let not_a_url = || invalid(format!("server {number} of --nats is not a NATS URL"));
            let mut url = text.trim().parse::<ServerAddr>().map_err(|_| not_a_url())?.into_inner();
            let ends_at_port = ["", "/"].contains(&url.path())
                && url.query().is_none()
                && url.fragment().is_none();
            if !(["nats", "tls"].contains(&url.scheme()) && url.has_host() && ends_at_port) {
                return Err(not_a_url());
            }
            let decode = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
            user = user.or(Some(decode(url.username())).filter(|name| !name.is_empty()));
            password = password.or(url.password().map(decode));
            url.set_username("").and(url.set_password(None)).map_err(|()| not_a_url())?;
            servers.push(ServerAddr::from_url(url).map_err(|_| not_a_url())?);
        }
        let mut credentials = Credentials::default();
        credentials.auth.password = variable("NATS_PASSWORD").or(password);
        credentials.auth.token = variable("NATS_TOKEN");
        for (kind, path) in [
            (Kind::Password, &flags.password_file),
            (Kind::Token, &flags.token_file),
            (Kind::Nkey, &flags.nkey),
            (Kind::Creds, &flags.creds),
        ] {
            path.iter().try_for_each(|path| credentials.add_file(kind, path))?;
        }
        let auth = &mut credentials.auth;
        match (user, &auth.password) {
            (Some(user), Some(_)) => auth.username = Some(user),
            // In a URL, a name alone is a token.
            (name, None) if flags.user.is_none() => auth.token = auth.token.take().or(name),
            (_, None) => return Err(invalid("--user needs --password-file or NATS_PASSWORD")),
            (None, Some(_)) => return Err(invalid("a password needs --user")),
        }
        let credentials = Mutex::new(credentials);
        let options = ConnectOptions::with_auth_callback(move |nonce| {
            std::future::ready(credentials.lock().expect("no login panics").log_in(&nonce))
        });
        Ok(Self { servers, options: with_tls(options, flags)? })
    }

    /// For a log.
    pub fn place(&self) -> String {
        let name = |server: &ServerAddr| format!("{}:{}", server.host(), server.port());
        self.servers.iter().map(name).collect::<Vec<_>>().join(", ")
    }
}

/// The client reads these files for each handshake.
fn with_tls(mut options: ConnectOptions, flags: &SecurityFlags) -> Result<ConnectOptions> {
    let files = [&flags.tls_ca, &flags.tls_cert, &flags.tls_key];
    for (flag, path) in ["--tls-ca", "--tls-cert", "--tls-key"].into_iter().zip(files) {
        path.as_ref().map(std::fs::File::open).transpose().map_err(unreadable(flag))?;
    }
    options = options.require_tls(flags.tls || files.into_iter().any(Option::is_some));
    if let Some(path) = &flags.tls_ca {
        options = options.add_root_certificates(path.clone());
    }
    if let Some((certificate, key)) = flags.tls_cert.clone().zip(flags.tls_key.clone()) {
        options = options.add_client_certificate(certificate, key);
    }
    Ok(if flags.tls_first { options.tls_first() } else { options })
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn invalid(message: impl Into<String>) -> Error {
    Error::Invalid(message.into())
}
