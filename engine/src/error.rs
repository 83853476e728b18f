//! What can go wrong in the monitor.

use std::fmt::Display;

use crossmem::Absence;

/// The result of setting up, operating or asking a monitor.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure. Its message names the cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, serde::Deserialize, serde::Serialize)]
#[error("{message}")]
pub struct Error {
    message: String,
    response: Option<u16>,
    is_invalid: bool,
    /// Response 148, but the connection stands.
    #[serde(skip)]
    is_unreachable: bool,
}

impl Error {
    pub(crate) fn invalid(message: impl Display) -> Self {
        Self { is_invalid: true, ..Self::failed(message) }
    }

    pub(crate) fn failed(message: impl Display) -> Self {
        Self {
            message: message.to_string(),
            response: None,
            is_invalid: false,
            is_unreachable: false,
        }
    }

    /// The other end does not understand the question.
    pub(crate) fn foreign(message: impl Display) -> Self {
        Self { response: Some(22), ..Self::failed(format!("response 22: {message}")) }
    }

    /// Says where it happened.
    pub(crate) fn within(self, place: impl Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }

    /// For one that another process sent.
    pub(crate) fn made_printable(self) -> Self {
        Self { message: crate::printable::escape(&self.message), ..self }
    }

    /// Whether the target has ended, and is not merely out of reach.
    pub(crate) fn is_end_of_target(&self) -> bool {
        self.response == Some(148) && !self.is_unreachable
    }

    /// The response code, for the errors that have one.
    pub fn response(&self) -> Option<u16> {
        self.response
    }

    /// Whether a parameter, a definition or a command is at fault.
    pub fn is_invalid(&self) -> bool {
        self.is_invalid
    }
}

impl From<&crossmem::Error> for Error {
    fn from(error: &crossmem::Error) -> Self {
        let is_invalid = matches!(error, crossmem::Error::Invalid(_));
        let is_unreachable =
            matches!(error, crossmem::Error::NotActive { cause: Absence::Unreachable, .. });
        Self { message: error.to_string(), response: error.response(), is_invalid, is_unreachable }
    }
}

impl From<crossmem::Error> for Error {
    fn from(error: crossmem::Error) -> Self {
        Self::from(&error)
    }
}
