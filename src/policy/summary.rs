//! What one attempt has shown, which decides whether its reply goes out and whether another may follow.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::StatusCode;

use super::Ruling;
use crate::breaker::Reason;
use crate::protocol::Trouble;

/// The largest answer that is kept for a `cached` fallback.
pub const MAX_CACHED_ANSWER: usize = 1 << 20;

#[derive(Default)]
pub struct Summary {
    /// Whether the request may have reached the upstream.
    pub was_sent: bool,
    /// The upstream's own status.
    pub status: Option<StatusCode>,
    /// Why the proxy answered in the upstream's place.
    pub trouble: Option<Trouble>,
    /// The server has said something that the caller must see now.
    pub has_message: bool,
    pub caching: Caching,
    /// Set if a retry or a fallback may follow. The call writes its ruling here.
    pub shared_ruling: Option<Arc<OnceLock<Ruling>>>,
}

/// Whether the answer may be kept for a `cached` fallback.
#[derive(Debug, Default, PartialEq)]
pub enum Caching {
    #[default]
    Unwanted,
    Wanted,
    /// The part of the answer that fits any call with the same arguments.
    Result(Bytes),
    /// This answer may not be kept, and an older one is no longer the last.
    Forbidden,
}

impl Summary {
    pub fn ruling(&self) -> Option<Ruling> {
        self.shared_ruling.as_ref()?.get().copied()
    }

    /// Whether a retry or a fallback may follow.
    pub fn is_recoverable(&self) -> bool {
        self.shared_ruling.is_some()
    }

    /// Whether a circuit or a limit has refused the call.
    pub fn was_refused(&self) -> bool {
        self.trouble.is_some_and(|trouble| trouble.retry_after().is_some())
    }

    pub fn has_failed(&self) -> bool {
        match self.trouble {
            // A fallback would hide the 404 that makes the client start a new session.
            Some(Trouble::SessionGone) => false,
            Some(_) => true,
            None => matches!(self.ruling(), Some(Ruling::Failure(..) | Ruling::Excused)),
        }
    }

    /// Not if the same call would meet the same mistake, or the same empty account.
    pub fn is_worth_a_retry(&self) -> bool {
        match self.ruling() {
            Some(Ruling::Excused) => false,
            Some(Ruling::Failure(failure, _)) if failure.reason == Reason::Account => false,
            _ => self.has_failed(),
        }
    }

    /// Whether a provider's status says that it turned the call away before it ran any of it.
    pub fn was_turned_away(&self) -> bool {
        let status = self.status.map_or(0, |status| status.as_u16());
        // Bedrock reports a model that ran and failed with 408 and 424.
        matches!(status, 400..500 | 529) && !matches!(status, 408 | 424)
    }

    /// The result is copied, so that it does not pin the buffer that it came in.
    pub fn cache_result(&mut self, result: &[u8]) {
        self.caching = if result.len() <= MAX_CACHED_ANSWER {
            Caching::Result(Bytes::copy_from_slice(result))
        } else {
            Caching::Forbidden
        };
    }
}
