//! The servers that are reached without the egress proxy.
//!
//! Operators paste their app's `NO_PROXY` here, so the usual spellings are all understood, and an entry that is not
//! understood matches nothing.

use std::net::IpAddr;

use ipnet::IpNet;

#[derive(Clone, Debug, PartialEq)]
pub struct NoProxy(Vec<Entry>);

#[derive(Clone, Debug, PartialEq)]
struct Entry {
    hosts: Hosts,
    /// `None` matches every port.
    port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq)]
enum Hosts {
    All,
    Network(IpNet),
    /// A name, and every name under it.
    Domain(String),
}

impl NoProxy {
    /// Each item may be a list itself, with commas.
    pub fn parse(lists: &[String]) -> Self {
        let entries = lists.iter().flat_map(|list| list.split(','));
        Self(entries.filter_map(|entry| Entry::parse(entry.trim())).collect())
    }

    /// `host` is in lower case, and has no brackets.
    pub fn matches(&self, host: &str, port: u16) -> bool {
        self.0.iter().any(|entry| entry.port.is_none_or(|only| only == port) && entry.hosts.contain(host))
    }
}

impl Entry {
    fn parse(text: &str) -> Option<Self> {
        // The colons of an IPv6 address set off no port, unless it is in brackets.
        if let Some(network) = network(text) {
            return Some(Self { hosts: Hosts::Network(network), port: None });
        }
        match text.rsplit_once(':') {
            Some((hosts, port)) => Some(Self { hosts: Hosts::parse(hosts)?, port: Some(port.parse().ok()?) }),
            None => Some(Self { hosts: Hosts::parse(text)?, port: None }),
        }
    }
}

impl Hosts {
    fn parse(text: &str) -> Option<Self> {
        if text == "*" {
            return Some(Self::All);
        }
        if let Some(network) = network(text) {
            return Some(Self::Network(network));
        }
        let domain = text.trim_start_matches(['*', '.']).trim_end_matches('.');
        if domain.is_empty() {
            return None;
        }
        Some(Self::Domain(domain.to_lowercase()))
    }

    fn contain(&self, host: &str) -> bool {
        match (self, host.parse::<IpAddr>()) {
            (Self::All, _) => true,
            (Self::Network(network), Ok(address)) => network.contains(&address),
            (Self::Domain(domain), Err(_)) => {
                let before = host.trim_end_matches('.').strip_suffix(domain);
                before.is_some_and(|before| before.is_empty() || before.ends_with('.'))
            }
            _ => false,
        }
    }
}

/// A CIDR, or one address, with or without brackets.
fn network(text: &str) -> Option<IpNet> {
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    match bare.parse::<IpAddr>() {
        Ok(address) => Some(address.into()),
        Err(_) => bare.parse().ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::NoProxy;

    #[test]
    fn an_entry_matches_its_hosts_and_its_port_if_it_has_one() {
        for (entry, host, port, expected) in [
            ("127.0.0.1", "127.0.0.1", 8000, true),
            ("127.0.0.1:8000", "127.0.0.1", 8000, true),
            ("127.0.0.1:8000", "127.0.0.1", 8001, false),
            ("127.0.0.1:8000", "127.0.0.10", 8000, false),
            ("0.0.1", "127.0.0.1", 8000, false),
            ("10.0.0.0/8", "10.1.2.3", 80, true),
            ("10.0.0.0/8:443", "10.1.2.3", 443, true),
            ("10.0.0.0/8:443", "10.1.2.3", 80, false),
            ("::1", "::1", 8000, true),
            ("[::1]", "::1", 8000, true),
            ("[0:0:0:0:0:0:0:1]:8000", "::1", 8000, true),
            ("[::1]:8000", "::1", 80, false),
            ("::1:8000", "::1", 8000, false),
            ("fd00::/8", "fd00::5", 80, true),
            ("API.test:443", "api.test", 443, true),
            ("api.test:443", "eu.api.test.", 443, true),
            ("api.test:443", "api.test", 80, false),
            ("api.test:443", "my-api.test", 443, false),
            (".svc:8000", "search.svc", 8000, true),
            ("*.svc.", "search.svc", 8000, true),
            ("mcp_search:8000", "mcp_search", 8000, true),
            ("*", "::1", 80, true),
            ("*:8000", "api.test", 8000, true),
            ("*:8000", "api.test", 80, false),
            ("a.test:1, b.test:2", "b.test", 2, true),
            ("a.test:1, b.test:2", "b.test", 1, false),
            (",.,:80,api.test:,api.test:http,api.test:65616", "api.test.", 80, false),
        ] {
            assert_eq!(NoProxy::parse(&[entry.to_owned()]).matches(host, port), expected, "{entry}: {host} {port}");
        }
    }
}
