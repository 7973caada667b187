//! Why a message could not be read or written.

use std::io;

use pingora_core::ErrorType;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("HTTP/2: {0}")]
    Http2(#[source] Box<h2::Error>),
    #[error("the peer closed the connection before the message was whole")]
    Closed,
    #[error("the message is not valid HTTP: {0}")]
    Malformed(&'static str),
    #[error("the {0} is too large")]
    TooLarge(&'static str),
}

impl Error {
    /// A few fixed words for a circuit's last failure, which anyone who can reach `/health` may read.
    pub fn summary(&self) -> &'static str {
        match self {
            Self::Io(error) => summarise_io(error),
            Self::Http2(error) => match error.get_io() {
                Some(error) => summarise_io(error),
                None if error.is_reset() => "HTTP/2 stream reset",
                None if error.is_go_away() && error.is_remote() => "HTTP/2 GOAWAY",
                None => "HTTP/2 protocol error",
            },
            Self::Closed => "connection closed",
            Self::Malformed(_) => "malformed HTTP",
            Self::TooLarge(_) => "too large",
        }
    }
}

pub fn summarise_io(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::ConnectionRefused => "connection refused",
        io::ErrorKind::ConnectionReset | io::ErrorKind::ConnectionAborted | io::ErrorKind::BrokenPipe => {
            "connection reset"
        }
        io::ErrorKind::UnexpectedEof => "connection closed",
        io::ErrorKind::TimedOut => "timed out",
        io::ErrorKind::HostUnreachable | io::ErrorKind::NetworkUnreachable => "no route to the host",
        io::ErrorKind::PermissionDenied => "forbidden by this pod's firewall",
        io::ErrorKind::AddrNotAvailable => "no local address or port to connect from",
        io::ErrorKind::InvalidData => "invalid data",
        _ => "I/O error",
    }
}

impl From<h2::Error> for Error {
    fn from(error: h2::Error) -> Self {
        Self::Http2(Box::new(error))
    }
}

impl From<tokio::time::error::Elapsed> for Error {
    fn from(elapsed: tokio::time::error::Elapsed) -> Self {
        Self::Io(elapsed.into())
    }
}

impl From<pingora_timeout::Elapsed> for Error {
    fn from(_: pingora_timeout::Elapsed) -> Self {
        Self::Io(io::ErrorKind::TimedOut.into())
    }
}

/// Pingora's own text is dropped, since it quotes header values. Its kind and its cause are kept.
impl From<Box<pingora_core::Error>> for Error {
    fn from(error: Box<pingora_core::Error>) -> Self {
        if let Some(cause) = error.root_cause().downcast_ref::<io::Error>() {
            return Self::Io(io::Error::new(cause.kind(), cause.to_string()));
        }
        if error.etype == ErrorType::ConnectionClosed || error.etype == ErrorType::new("PrematureBodyEnd") {
            return Self::Closed;
        }
        Self::Malformed(error.etype.as_str())
    }
}
