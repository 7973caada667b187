//! What to do when a call fails: retries and fallbacks.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, StatusCode};

use super::error::{Error, Under, ensure};
use super::file::{self, Protocol};
use super::{Settings, Upstream};
use crate::breaker::Kind;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Recovery {
    pub retry: Option<Retry>,
    pub fallback: Vec<Fallback>,
    pub idempotent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Retry {
    /// With the first try.
    pub attempts: u32,
    pub budget: f64,
    pub backoff: Duration,
    pub max_backoff: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Fallback {
    /// What is left out stays as it was.
    Elsewhere {
        upstream: Option<String>,
        model: Option<String>,
    },
    Cached(Duration),
    Respond(Fixed),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Fixed {
    pub status: StatusCode,
    pub content_type: Option<HeaderValue>,
    pub body: Bytes,
}

impl Recovery {
    pub(super) fn resolve(layer: &file::Layer) -> Result<Self, Error> {
        let file::Retry { attempts, budget, backoff, max_backoff } = layer.retry;
        let any = attempts.is_some() || budget.is_some() || backoff.is_some() || max_backoff.is_some();
        let attempts = attempts.map_or(if any { 2 } else { 1 }, |count| count.0);
        ensure(attempts <= 10, "must be at most 10").under("attempts").under("retry")?;
        let backoff = backoff.map_or(Duration::from_millis(100), |delay| delay.0);
        let max_backoff = max_backoff.map_or(Duration::from_secs(5).max(backoff), |delay| delay.0);
        let retry = Retry { attempts, budget: budget.map_or(0.2, |ratio| ratio.0), backoff, max_backoff };
        let steps = layer.fallback.iter().flatten().enumerate().map(|(index, step)| fallback(step).under(index));
        Ok(Self {
            retry: (attempts > 1).then_some(retry),
            fallback: steps.collect::<Result<_, _>>().under("fallback")?,
            idempotent: layer.idempotent.unwrap_or(false),
        })
    }

    pub fn is_on(&self) -> bool {
        self.retry.is_some() || !self.fallback.is_empty()
    }
}

fn fallback(step: &file::Fallback) -> Result<Fallback, Error> {
    let elsewhere = step.upstream.is_some() || step.model.is_some();
    match (elsewhere, step.cached, &step.respond) {
        (true, None, None) => Ok(Fallback::Elsewhere { upstream: step.upstream.clone(), model: step.model.clone() }),
        (false, Some(age), None) => Ok(Fallback::Cached(age.0)),
        (false, None, Some(respond)) => fixed(respond).map(Fallback::Respond).under("respond"),
        _ => Err(Error::new("a step has `model` or `upstream` or both, or `cached` alone, or `respond` alone")),
    }
}

fn fixed(respond: &file::Respond) -> Result<Fixed, Error> {
    let (status, content_type, body) = match respond {
        file::Respond::Text(text) => (None, None, Some(text)),
        file::Respond::Whole(whole) => (whole.status, whole.content_type.as_ref(), whole.body.as_ref()),
    };
    let invalid = |_| Error::new("not a header value").under("content_type");
    Ok(Fixed {
        status: status.and_then(|status| StatusCode::from_u16(status.0).ok()).unwrap_or_default(),
        content_type: content_type.map(HeaderValue::try_from).transpose().map_err(invalid)?,
        body: body.cloned().unwrap_or_default().into(),
    })
}

/// Checks the steps where they are written, so that an error has the right line.
pub(super) fn check_steps(given: &file::File) -> Result<(), Error> {
    let names: Vec<_> = given.upstreams.keys().map(String::as_str).collect();
    let check = |steps: &Option<Vec<file::Fallback>>, own: Option<&str>, kind: Kind, subject: &str| {
        let protocol = |name: &str| given.upstreams.get(name)?.protocol.filter(|protocol| *protocol != Protocol::Auto);
        let check_one = |step: &file::Fallback| {
            let target = step.upstream.as_deref();
            if let Some(unknown) = target.filter(|target| !names.contains(target)) {
                return Err(Error::new(format_args!("no such upstream; {}", super::error::suggest(unknown, &names))));
            }
            let protocols = own.and_then(protocol).zip(target.and_then(protocol));
            ensure(protocols.is_none_or(|(own, other)| own == other), "the two upstreams speak different protocols")?;
            ensure(kind != Kind::Tool || step.model.is_none(), "a tool cannot fall back to a model")?;
            let stays = target.or(own) == own && step.model.as_deref().unwrap_or(subject) == subject;
            ensure(!stays || (target.is_none() && step.model.is_none()), "a cycle: this falls back to itself")
        };
        steps.iter().flatten().enumerate().try_for_each(|(index, step)| check_one(step).under(index).under("fallback"))
    };
    check(&given.defaults.fallback, None, Kind::Upstream, "").under("defaults")?;
    for (name, upstream) in &given.upstreams {
        let subjects = [("tools", Kind::Tool, &upstream.tools), ("models", Kind::Model, &upstream.models)];
        let each = subjects.into_iter().try_for_each(|(key, kind, all)| {
            all.iter()
                .try_for_each(|(subject, it)| check(&it.fallback, Some(name), kind, subject).under(subject).under(key))
        });
        each.and(check(&upstream.fallback, Some(name), Kind::Upstream, "")).under(name).under("upstreams")?;
    }
    Ok(())
}

/// Follows every chain. A target that only inherits the list being followed adds nothing to it.
pub(super) fn check_cycles(upstreams: &[std::sync::Arc<Upstream>]) -> Result<(), Error> {
    let mut walk = Walk { upstreams, trail: Vec::new(), cleared: std::collections::HashSet::new() };
    for upstream in upstreams.iter().filter(|upstream| upstream.recovers) {
        walk.visit(upstream, Kind::Upstream, "").under(&upstream.name)?;
        for (key, kind, subjects) in [("tools", Kind::Tool, &upstream.tools), ("models", Kind::Model, &upstream.models)]
        {
            let globs = subjects.globs.iter().map(|(glob, _)| glob.to_string());
            for name in subjects.exact.keys().cloned().chain(globs) {
                walk.visit(upstream, kind, &name).under(&name).under(key).under(&upstream.name)?;
            }
        }
    }
    Ok(())
}

struct Walk<'a> {
    upstreams: &'a [std::sync::Arc<Upstream>],
    trail: Vec<String>,
    cleared: std::collections::HashSet<String>,
}

impl Walk<'_> {
    fn visit(&mut self, upstream: &Upstream, kind: Kind, subject: &str) -> Result<(), Error> {
        let name = kind.circuit_name(&upstream.name, subject);
        let (again, done) = (self.trail.contains(&name), self.cleared.contains(&name));
        self.trail.push(name);
        ensure(!again, &format!("a cycle: {}", self.trail.join(" -> "))).under("fallback")?;
        ensure(self.trail.len() <= 16, "the chain is longer than 16 steps").under("fallback")?;
        let steps = |settings: &Settings| settings.recovery.fallback.clone();
        let own = if done { Vec::new() } else { steps(upstream.settings(kind, subject)) };
        for step in &own {
            let Fallback::Elsewhere { upstream: target, model } = step else { continue };
            let target =
                self.upstreams.iter().find(|known| Some(&known.name) == target.as_ref()).map_or(upstream, |it| it);
            let (kind, subject) = model.as_deref().map_or((kind, subject), |model| (Kind::Model, model));
            if steps(target.settings(kind, subject)) != own {
                self.visit(target, kind, subject)?;
            }
        }
        self.cleared.extend(self.trail.pop());
        Ok(())
    }
}
