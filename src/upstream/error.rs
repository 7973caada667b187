//! Why a connection could not be made: the step that failed, and its cause.

use std::io;

use http::StatusCode;
use rustls::CertificateError;

use super::dns::DnsError;
use crate::breaker::{Failure, Reason};
use crate::http::{SendError, summarise_io};
use crate::log::Throttle;

#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("DNS: {0}")]
    Dns(#[from] DnsError),
    #[error("TCP: {0}")]
    Tcp(#[source] io::Error),
    /// A name mismatch quotes the host, which may have come from a secret, so the text leaves it out.
    #[error("TLS: {} ({})", summarise_tls(source), source.to_string().replace(host, "<hidden>"))]
    Tls { source: io::Error, host: String },
    #[error("the HTTP/2 handshake failed: {0}")]
    Http2(#[source] crate::http::Error),
    #[error("the egress proxy did not answer CONNECT: {0}")]
    ProxySilent(#[source] SendError),
    #[error("the egress proxy answered {0}")]
    ProxyRefused(StatusCode),
    #[error("timeouts.connect passed in the step `{}`", .0.name())]
    TimedOut(Reason),
}

impl ConnectError {
    pub fn reason(&self) -> Reason {
        match self {
            Self::Dns(_) => Reason::Dns,
            Self::Tcp(_) | Self::ProxySilent(_) | Self::ProxyRefused(_) => Reason::Connect,
            Self::Tls { .. } => Reason::Tls,
            Self::Http2(_) => Reason::Reset,
            Self::TimedOut(step) => *step,
        }
    }

    /// A few fixed words for a circuit's last failure. No name or address is in them.
    pub fn summary(&self) -> &'static str {
        match self {
            Self::Dns(error) => error.summary(),
            Self::Tcp(error) => summarise_io(error),
            Self::Tls { source, .. } => summarise_tls(source),
            Self::Http2(error) => error.summary(),
            Self::ProxySilent(_) => "the egress proxy did not answer",
            Self::ProxyRefused(_) => "the egress proxy refused",
            Self::TimedOut(_) => "timed out",
        }
    }

    pub fn failure(&self) -> Failure {
        Failure { evidence: Some(self.summary()), ..self.reason().into() }
    }

    /// What a flood would keep from the log is still there at the level `debug`.
    pub fn log(&self, upstream: &str) {
        static FAILURES: Throttle = Throttle::new(5);
        let reason = self.reason().name();
        match FAILURES.pass() {
            Some(suppressed) => tracing::warn!(upstream, reason, error = %self, suppressed, "cannot connect"),
            None => tracing::debug!(upstream, reason, error = %self, "cannot connect"),
        }
    }
}

fn summarise_tls(error: &io::Error) -> &'static str {
    let Some(cause) = error.get_ref().and_then(|cause| cause.downcast_ref::<rustls::Error>()) else {
        return summarise_io(error);
    };
    match cause {
        rustls::Error::InvalidCertificate(problem) => match problem {
            // A bad signature is what a new CA with the old one's name gives.
            CertificateError::UnknownIssuer | CertificateError::BadSignature => {
                "the certificate's issuer is not trusted"
            }
            CertificateError::Expired | CertificateError::ExpiredContext { .. } => "the certificate has expired",
            CertificateError::NotValidYet | CertificateError::NotValidYetContext { .. } => {
                "the certificate is not valid yet"
            }
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. } => {
                "the certificate is for another name"
            }
            // What `openssl req -x509` makes is a CA's certificate.
            CertificateError::Other(other) if other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity) => {
                "the certificate is a CA's or self-signed, and is not in tls.ca_file"
            }
            _ => "the certificate is not valid",
        },
        rustls::Error::AlertReceived(_) => "the server refused the handshake",
        rustls::Error::InvalidMessage(_) => "the server does not speak TLS",
        rustls::Error::PeerIncompatible(_) => "no version or cipher in common",
        _ => "TLS protocol error",
    }
}
