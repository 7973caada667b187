//! Resolves names without blocking, as the pod's own resolver would.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::{TokioResolver, system_conf};
use tokio::sync::Mutex;

use crate::config;

pub struct Resolver {
    pub settings: config::Dns,
    hickory: Option<TokioResolver>,
    /// A name in /etc/hosts is never asked of DNS, not even for the other address family.
    hosts: HashMap<String, Vec<IpAddr>>,
}

/// One name's addresses. Calls that need them at the same moment share one lookup.
#[derive(Default)]
pub(super) struct Addresses(Mutex<Option<Answer>>);

struct Answer {
    addresses: Option<Arc<[IpAddr]>>,
    at: Instant,
    expires: Instant,
}

impl Resolver {
    /// Reads /etc/resolv.conf and /etc/hosts now, so that no call does.
    pub fn new(settings: &config::Dns) -> Self {
        let hickory = build(settings).inspect_err(|error| tracing::warn!(%error, "cannot set up DNS")).ok();
        Self { settings: settings.clone(), hickory, hosts: read_hosts() }
    }

    async fn lookup(&self, host: &str) -> Option<(Arc<[IpAddr]>, Instant)> {
        if let Some(addresses) = self.hosts.get(host.trim_end_matches('.')) {
            return Some((addresses.as_slice().into(), Instant::now() + self.settings.max_cache_time));
        }
        let found = self.hickory.as_ref()?.lookup_ip(host).await.ok()?;
        let (v4, v6): (Vec<_>, Vec<_>) = found.iter().partition(IpAddr::is_ipv4);
        // Alternating the families keeps a broken one from using up the time.
        let turns = (0..v4.len().max(v6.len())).flat_map(|turn| [v4.get(turn), v6.get(turn)]);
        Some((turns.flatten().copied().collect(), found.valid_until()))
    }
}

impl Addresses {
    pub async fn get(&self, host: &str, resolver: &Resolver) -> Option<Arc<[IpAddr]>> {
        if let Ok(address) = host.parse() {
            return Some([address].into());
        }
        let asked = Instant::now();
        let mut known = self.0.lock().await;
        if let Some(answer) = known.as_ref().filter(|answer| answer.at >= asked || answer.expires > Instant::now()) {
            return answer.addresses.clone();
        }
        let (addresses, valid_until) = resolver.lookup(host).await.unzip();
        let at = Instant::now();
        let expires = valid_until.unwrap_or(at).min(at + resolver.settings.max_cache_time);
        known.insert(Answer { addresses, at, expires }).addresses.clone()
    }

    pub fn forget(&self) {
        // If it is locked, a new lookup is under way already.
        if let Ok(mut known) = self.0.try_lock() {
            *known = None;
        }
    }
}

fn read_hosts() -> HashMap<String, Vec<IpAddr>> {
    let mut hosts = HashMap::<_, Vec<_>>::new();
    for line in String::from_utf8_lossy(&std::fs::read("/etc/hosts").unwrap_or_default()).lines() {
        let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
        let Some(address) = words.next().and_then(|word| word.parse().ok()) else { continue };
        words.for_each(|name| hosts.entry(name.to_ascii_lowercase()).or_default().push(address));
    }
    hosts
}

fn build(settings: &config::Dns) -> anyhow::Result<TokioResolver> {
    let (system, mut options) =
        system_conf::read_system_conf().unwrap_or_else(|_| (ResolverConfig::default(), ResolverOpts::default()));
    let server = |address: &std::net::SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    let servers =
        if settings.servers.is_empty() { system.name_servers } else { settings.servers.iter().map(server).collect() };
    let (domain, search) = match &settings.search {
        Some(domains) => (None, domains.iter().map(|domain| domain.parse()).collect::<Result<_, _>>()?),
        None => (system.domain, system.search),
    };
    options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    options.cache_size = 0;
    options.use_hosts_file = ResolveHosts::Never;
    // A lost packet must not use up the whole of the connect timeout.
    options.timeout = options.timeout.min(Duration::from_secs(2));
    let config = ResolverConfig::from_parts(domain, search, servers);
    Ok(TokioResolver::builder_with_config(config, TokioRuntimeProvider::default()).with_options(options).build()?)
}
