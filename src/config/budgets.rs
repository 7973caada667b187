//! Limits on concurrency and rate. They are not inherited: each is one budget for all under it.

use std::sync::Arc;
use std::time::Duration;

use super::error::{Error, Under, ensure};
use super::file;
use super::values::Count;

#[derive(Debug, PartialEq)]
pub struct Budget {
    /// Where it is written, which is what carries its state across a reload.
    pub name: String,
    pub max_concurrent: Option<u32>,
    pub max_queued: u32,
    pub rate: Option<RateLimit>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateLimit {
    pub requests: u32,
    pub per: Duration,
    pub burst: Option<u32>,
}

/// The budgets that a call must fit, narrowest first.
pub type Budgets = Vec<Arc<Budget>>;

pub(super) struct Given<'a>(pub Option<Count>, pub Option<u32>, pub &'a file::RateLimit);

impl Given<'_> {
    pub fn before(&self, wider: &Budgets, name: String) -> Result<Budgets, Error> {
        let Self(max_concurrent, max_queued, file::RateLimit { requests, per, burst }) = *self;
        ensure(max_concurrent.is_some() || max_queued.is_none(), "needs max_concurrent beside it")
            .under("max_queued")?;
        ensure(requests.is_some() || (per.is_none() && burst.is_none()), "`requests` is missing")
            .under("rate_limit")?;
        let rate = requests.map(|requests| RateLimit {
            requests: requests.0,
            per: per.map_or(Duration::from_secs(1), |span| span.0),
            burst: burst.map(|count| count.0),
        });
        ensure(rate.is_none_or(|rate| rate.burst <= Some(rate.requests)), "is above `requests`")
            .under("burst")
            .under("rate_limit")?;
        let max_concurrent = max_concurrent.map(|count| count.0);
        let budget = Budget { name, max_concurrent, max_queued: max_queued.or(max_concurrent).unwrap_or(0), rate };
        let own = (max_concurrent.is_some() || rate.is_some()).then(|| budget.into());
        Ok(own.into_iter().chain(wider.iter().cloned()).collect())
    }
}
