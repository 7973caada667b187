//! Which requests a run of failures came from.
//!
//! SDKs retry, so one bad request can fail often enough to open a circuit. While the failures can
//! be put down to one or two requests, there is no evidence against any other.

/// The same for two sendings of one request, in every pod.
pub type Fingerprint = u64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Culprits {
    #[default]
    Nobody,
    One(Fingerprint),
    Two(Fingerprint, Fingerprint),
    /// More requests failed, or one failed in a way that its content does not explain.
    Anyone,
}

impl Culprits {
    /// `None` stands for a failure that was not the server's answer to a known request.
    pub fn add(&mut self, request: Option<Fingerprint>) {
        *self = match (*self, request) {
            (known, Some(request)) if known.includes(request) => known,
            (Self::Nobody, Some(request)) => Self::One(request),
            (Self::One(first), Some(second)) => Self::Two(first, second),
            _ => Self::Anyone,
        };
    }

    pub fn merge(&mut self, other: Self) {
        if other == Self::Anyone {
            *self = Self::Anyone;
        }
        for request in other.requests() {
            self.add(Some(request));
        }
    }

    pub fn includes(self, request: Fingerprint) -> bool {
        self.requests().any(|known| known == request)
    }

    pub fn are_few(self) -> bool {
        matches!(self, Self::One(_) | Self::Two(..))
    }

    pub fn requests(self) -> impl Iterator<Item = Fingerprint> {
        let requests = match self {
            Self::One(first) => [Some(first), None],
            Self::Two(first, second) => [Some(first), Some(second)],
            Self::Nobody | Self::Anyone => [None, None],
        };
        requests.into_iter().flatten()
    }
}
