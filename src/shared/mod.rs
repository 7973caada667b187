//! What pods share through Redis: circuits, rate limits and MCP session routes.
//!
//! Redis is only ever an improvement. Every function here has an answer for when it is away, and
//! no breaker decision waits for it.

mod circuits;
mod connection;
mod lease;
mod link;
mod record;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use redis::Script;
use serde::{Deserialize, Serialize};
use strum::EnumCount;
use tokio::sync::oneshot;

pub use link::Away;
use link::Link;

use crate::breaker::{Circuit, Hold};
use crate::config::{self, RateLimit};

const FORMAT: u32 = 1;
const SESSION_LIFE: Duration = Duration::from_secs(24 * 3600);

static RATE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("rate.lua")));
/// Outlasts a change of settings, as a counter must.
static FALLBACKS: [AtomicU64; Away::COUNT] = [const { AtomicU64::new(0) }; Away::COUNT];

/// How the fleet's names for circuits map to this pod's.
pub trait Directory: Send + Sync + 'static {
    /// `None` for a circuit that is not shared, or is no longer in use.
    fn field(&self, circuit: &Circuit) -> Option<String>;
    /// With `make`, a tool's or model's circuit is made if it is not there.
    fn circuit(&self, field: &str, make: bool) -> Option<Arc<Circuit>>;
}

pub struct Fleet {
    link: Arc<Link>,
    /// Dropping it ends the background work.
    _alive: oneshot::Sender<()>,
}

#[derive(Serialize, Deserialize)]
struct SessionRoute {
    v: u32,
    endpoint: String,
}

impl Fleet {
    /// It has a thread of its own, so that nothing else can make Redis look slow.
    pub fn join(settings: &config::Shared, directory: impl Directory) -> anyhow::Result<Self> {
        let link = Arc::new(Link::new(settings)?);
        let (alive, dropped) = oneshot::channel();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let following = circuits::follow(link.clone(), directory, dropped);
        std::thread::Builder::new().name("fleet".to_owned()).spawn(move || runtime.block_on(following))?;
        Ok(Self { link, _alive: alive })
    }

    pub fn settings(&self) -> &config::Shared {
        &self.link.settings
    }

    /// Redis's own circuit.
    pub fn circuit(&self) -> &Arc<Circuit> {
        &self.link.circuit
    }

    pub fn fallbacks(why: Away) -> u64 {
        FALLBACKS[why as usize].load(Relaxed)
    }

    /// Counts a call against every limit or none. If one is used up: which, and for how long.
    pub async fn spend(&self, limits: &[(String, RateLimit)]) -> Option<(usize, Duration)> {
        let mut script = RATE.prepare_invoke();
        for (name, rate) in limits {
            let per = rate.per.as_millis() as u64;
            script.key(self.link.key(format_args!("rate:{name}:{per}"))).arg(rate.requests).arg(per);
        }
        let spent = self.link.for_call(async |redis| script.invoke_async::<(usize, u64)>(redis).await).await;
        let (refused_by, wait) = spent.inspect_err(|away| _ = FALLBACKS[*away as usize].fetch_add(1, Relaxed)).ok()?;
        Some((refused_by.checked_sub(1)?, Duration::from_millis(wait)))
    }

    pub async fn session_route(&self, upstream: &str, session: &[u8]) -> Option<String> {
        let get = redis::Cmd::get(self.session_key(upstream, session));
        let stored = self.link.for_call(async |redis| get.query_async::<Option<Vec<u8>>>(redis).await).await.ok()??;
        serde_json::from_slice::<SessionRoute>(&stored)
            .ok()
            .filter(|route| route.v == FORMAT)
            .map(|route| route.endpoint)
    }

    /// `None` forgets the session.
    pub async fn set_session_route(&self, upstream: &str, session: &[u8], endpoint: Option<&str>) -> Result<(), Away> {
        let key = self.session_key(upstream, session);
        let route = endpoint
            .and_then(|endpoint| serde_json::to_string(&SessionRoute { v: FORMAT, endpoint: endpoint.into() }).ok());
        let command = route
            .map_or_else(|| redis::Cmd::del(&key), |route| redis::Cmd::set_ex(&key, route, SESSION_LIFE.as_secs()));
        self.link.for_call(async |redis| command.exec_async(redis).await).await
    }

    /// `None` returns the circuit to automatic, and closes it, in every pod.
    pub async fn hold(&self, field: &str, hold: Option<(Hold, Option<Duration>)>) -> Result<(), Away> {
        let script = record::hold(&self.link, field, hold);
        self.link.for_call(async |redis| script.invoke_async::<redis::Value>(redis).await).await.map(drop)
    }

    fn session_key(&self, upstream: &str, session: &[u8]) -> String {
        self.link.key(format_args!("session:{upstream}:{}", hex::encode(session)))
    }
}
