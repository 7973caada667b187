//! The way out of the pod: its resolver, and any egress proxy. Every client of one configuration shares it.

use std::sync::Arc;

use http::HeaderValue;

use super::dns::Resolver;
use crate::config::{Dns, Egress};

pub struct Network {
    pub(super) resolver: Resolver,
    pub(super) egress: Option<Egress>,
}

impl Network {
    pub fn new(dns: &Dns, egress: Option<&Egress>) -> Arc<Self> {
        Arc::new(Self { resolver: Resolver::new(dns), egress: egress.cloned() })
    }

    pub fn has_settings(&self, dns: &Dns, egress: Option<&Egress>) -> bool {
        self.resolver.settings == *dns && self.egress.as_ref() == egress
    }

    pub(super) fn proxy_authorization(&self) -> Option<&HeaderValue> {
        self.egress.as_ref()?.authorization.as_ref()
    }
}
