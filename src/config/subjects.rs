//! Finds the settings of a tool or model: by its exact name, then the most specific glob.

use std::cmp::Reverse;
use std::sync::Arc;

use http::Method;
use indexmap::IndexMap;
use wildmatch::WildMatch;

use super::Settings;
use super::budgets::Budgets;
use super::error::{Error, Under, ensure};
use super::file::{self, Inherit};
use crate::breaker::MAX_NAME;

#[derive(Debug)]
pub struct Subjects {
    pub exact: IndexMap<String, Arc<Settings>, foldhash::fast::RandomState>,
    pub globs: Vec<(WildMatch, Arc<Settings>)>,
    pub other: Arc<Settings>,
    routes: Vec<(Route, String)>,
}

impl Subjects {
    /// `prefix` begins the names of these tools' or models' circuits.
    pub(super) fn resolve(
        given: &IndexMap<String, file::Subject>,
        base: &file::Layer,
        wider: &Budgets,
        prefix: &str,
    ) -> Result<Self, Error> {
        let is_glob = |name: &str| name.contains(['*', '?']);
        let settings = |name: &str, subject: &file::Subject, base: &file::Layer, wider: &Budgets| {
            let budgets = subject.budget().before(wider, format!("{prefix}{name}"));
            budgets
                .and_then(|budgets| Settings::resolve(&subject.layer().over(base), budgets))
                .map(Arc::new)
                .under(name)
        };
        let mut patterns: Vec<_> = given.iter().filter(|(name, _)| is_glob(name)).collect();
        patterns.sort_by_key(|(name, _)| Reverse(name.chars().filter(|c| *c != '*').count()));

        let mut subjects = Self::all_alike(Settings::resolve(base, wider.clone())?.into());
        for (name, glob) in &patterns {
            subjects.globs.push((WildMatch::new(name), settings(name, glob, base, wider)?));
        }
        for (name, subject) in given {
            ensure(!name.is_empty() && name.len() <= MAX_NAME, "a name has 1 to 256 bytes").under(name)?;
            if let Some(route) = &subject.r#match {
                ensure(!is_glob(name), "a route needs an exact name, not a glob").under(name)?;
                subjects.routes.push((Route::parse(route).under("match").under(name)?, name.clone()));
            }
            if !is_glob(name) {
                let glob = patterns.iter().zip(&subjects.globs).find(|(_, (glob, _))| glob.matches(name));
                let exact = match glob {
                    Some(((_, given), (_, glob))) => settings(name, subject, &given.layer().over(base), &glob.budgets)?,
                    None => settings(name, subject, base, wider)?,
                };
                subjects.exact.insert(name.clone(), exact);
            }
        }
        Ok(subjects)
    }

    pub(super) fn all_alike(other: Arc<Settings>) -> Self {
        Self { exact: IndexMap::default(), globs: Vec::new(), other, routes: Vec::new() }
    }

    pub fn get(&self, name: &str) -> &Arc<Settings> {
        let by_glob = || self.globs.iter().find(|(glob, _)| glob.matches(name)).map(|(_, settings)| settings);
        self.exact.get(name).or_else(by_glob).unwrap_or(&self.other)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Settings>> {
        self.exact.values().chain(self.globs.iter().map(|(_, settings)| settings)).chain([&self.other])
    }

    /// The first tool whose `match` fits.
    pub fn by_route(&self, method: &Method, path: &str) -> Option<&str> {
        self.routes.iter().find(|(route, _)| route.matches(method, path)).map(|(_, name)| name.as_str())
    }
}

/// `METHOD /path`, where `*` stays within a segment and a final `**` takes the rest.
#[derive(Debug)]
struct Route {
    method: Option<Method>,
    segments: Vec<WildMatch>,
    open_ended: bool,
}

impl Route {
    fn parse(text: &str) -> Result<Self, Error> {
        let expected = || Error::new("expected a route such as `POST /orders/*/refund`");
        let (method, path) = match *text.split_whitespace().collect::<Vec<_>>() {
            [path] | ["*", path] => (None, path),
            [method, path] => (Some(method.to_ascii_uppercase().parse().map_err(|_| expected())?), path),
            _ => return Err(expected()),
        };
        if !path.starts_with('/') || path.contains(['?', '{']) {
            return Err(expected());
        }
        let fixed = path.strip_suffix("/**").unwrap_or(path);
        ensure(!fixed.contains("**"), "`**` can only be the last segment")?;
        Ok(Self { method, segments: segments(fixed).map(WildMatch::new).collect(), open_ended: fixed != path })
    }

    fn matches(&self, method: &Method, path: &str) -> bool {
        let mut given = segments(path);
        self.method.as_ref().is_none_or(|wanted| wanted == method)
            && self.segments.iter().all(|wanted| given.next().is_some_and(|segment| wanted.matches(segment)))
            && (self.open_ended || given.next().is_none())
    }
}

fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|segment| !segment.is_empty())
}
