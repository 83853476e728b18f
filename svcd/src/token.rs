//! What an event is about, in the one word that epoll keeps for it.

/// Numbers a live target, or a part of a topic, for as long as this svcd runs.
pub type Serial = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token {
    Stop,
    Listener,
    /// A connection whose request has yet to come.
    Connection(u32),
    TargetSocket(Serial),
    TargetDeath(Serial),
    /// A client, by its account, has hung up or died.
    ClientGone(Serial, u32),
    /// The socket of a publisher or a subscriber, or the wire between two.
    Topic(Serial),
    PartyDeath(Serial),
}

impl From<Token> for u64 {
    fn from(token: Token) -> Self {
        let (kind, number, account) = match token {
            Token::Stop => (0, 0, 0),
            Token::Listener => (1, 0, 0),
            Token::Connection(number) => (2, number, 0),
            Token::TargetSocket(serial) => (3, serial, 0),
            Token::TargetDeath(serial) => (4, serial, 0),
            Token::ClientGone(serial, account) => (5, serial, account),
            Token::Topic(serial) => (6, serial, 0),
            Token::PartyDeath(serial) => (7, serial, 0),
        };
        Self::from(number) << 32 | Self::from(account) << 8 | kind
    }
}

impl From<u64> for Token {
    fn from(word: u64) -> Self {
        let number = (word >> 32) as u32;
        match word as u8 {
            0 => Self::Stop,
            1 => Self::Listener,
            2 => Self::Connection(number),
            3 => Self::TargetSocket(number),
            4 => Self::TargetDeath(number),
            5 => Self::ClientGone(number, word as u32 >> 8),
            6 => Self::Topic(number),
            _ => Self::PartyDeath(number),
        }
    }
}
