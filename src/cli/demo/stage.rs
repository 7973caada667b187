//! The real proxy in front of the demo's servers, and an agent to call it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use bytes::Bytes;
use http::Response;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::servers::{Faults, Servers};
use crate::admin::Process;
use crate::admin::health::{self, Health};
use crate::config::Source;
use crate::http::{HeadersExt, RequestHeader, bind};
use crate::sidecar::{self, Overrides, serve_all};
use crate::upstream::{Client, Fetch};

pub struct Stage {
    pub faults: Arc<Mutex<Faults>>,
    pub process: Arc<Process>,
    directory: tempfile::TempDir,
    addresses: [SocketAddr; 2],
    clients: [Client; 2],
}

/// What the agent got, as a line to print.
pub struct Got(pub String);

impl Stage {
    pub fn new(admin: SocketAddr) -> anyhow::Result<Self> {
        let listener = TcpListener::from_std(bind(([127, 0, 0, 1], 0).into())?)?;
        let (addresses, faults, directory) = ([listener.local_addr()?, admin], Arc::default(), tempfile::tempdir()?);
        tokio::spawn(serve_all(listener, Servers(Arc::clone(&faults))));
        let file = directory.path().join("fuseline.yaml");
        std::fs::write(&file, config(addresses, 3, "60s"))?;
        let process = sidecar::start(Source::new(&file), Overrides::default(), &Default::default())?;
        let clients = [Client::local(process.proxy.bound.proxy)?, Client::local(process.proxy.bound.admin)?];
        Ok(Self { faults, process, directory, addresses, clients })
    }

    pub fn edit(&self, threshold: u32, recovery: &str) -> std::io::Result<()> {
        std::fs::write(self.directory.path().join("fuseline.yaml"), config(self.addresses, threshold, recovery))
    }

    pub fn health(&self) -> Health {
        health::report(&self.process)
    }

    pub async fn until(&self, what: &str, holds: impl Fn(&Health) -> bool) -> anyhow::Result<()> {
        let waiting = async {
            while !holds(&self.health()) {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(20), waiting)
            .await
            .with_context(|| format!("gave up waiting for {what}"))
    }

    pub async fn tool(&self, name: &str) -> anyhow::Result<Got> {
        let call =
            json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": name, "arguments": {}}});
        self.send(&format!("tool {name}"), "/search", Some(call), |response| {
            let body: Value = serde_json::from_slice(response.body()).ok()?;
            let said = |pointer| body.pointer(pointer).and_then(Value::as_str);
            let error = || Some(format!("error {}: {}", body.pointer("/error/code")?, said("/error/message")?));
            said("/result/content/0/text").map(str::to_owned).or_else(error)
        })
        .await
    }

    pub async fn chat(&self, model: &str) -> anyhow::Result<Got> {
        let call = json!({"model": model, "stream": true, "messages": [{"role": "user", "content": "Hello"}]});
        self.send(&format!("model {model}"), "/llm/chat/completions", Some(call), |response| {
            let first = str::from_utf8(response.body()).ok()?.lines().next()?.strip_prefix("data: ")?;
            let text =
                serde_json::from_str::<Value>(first).ok()?.pointer("/choices/0/delta/content")?.as_str()?.to_owned();
            Some(
                response
                    .headers()
                    .text("x-fuseline-served-by")
                    .map_or(text.clone(), |by| format!("{text} (served by {by})")),
            )
        })
        .await
    }

    pub async fn ready(&self) -> anyhow::Result<Got> {
        self.send("GET /ready", "/ready", None, |_| None).await
    }

    async fn send(
        &self,
        what: &str,
        path: &str,
        body: Option<Value>,
        gist: impl Fn(&Response<Bytes>) -> Option<String>,
    ) -> anyhow::Result<Got> {
        let [proxy, admin] = &self.clients;
        let (client, method) = if body.is_some() { (proxy, "POST") } else { (admin, "GET") };
        let (head, body) =
            (RequestHeader::build(method, b"/", None)?, body.map(|body| body.to_string()).unwrap_or_default());
        let started = Instant::now();
        let fetch = Fetch { head: &head, target: path, edits: &[], body: body.into(), limit: Duration::from_secs(10) };
        let response = fetch.send(client).await.map_err(|error| anyhow!("{what} failed: {error}"))?;
        let gist = gist(&response).unwrap_or_else(|| String::from_utf8_lossy(response.body()).into_owned());
        Ok(Got(format!(
            "  {what:<16} {:>4} ms  HTTP {}  {gist}",
            started.elapsed().as_millis(),
            response.status().as_u16()
        )))
    }
}

fn config([servers, admin]: [SocketAddr; 2], threshold: u32, recovery: &str) -> String {
    format!(
        "listen: {{proxy: 0, admin: '{admin}'}}
defaults:
  breaker: {{failure_threshold: {threshold}, recovery_timeout: {recovery}, backoff_multiplier: 1}}
upstreams:
  search:
    url: http://{servers}/mcp
    critical: true
  llm:
    url: http://{servers}/v1
    models:
      big-model:
        timeouts: {{first_token: 800ms}}
        fallback: [{{model: small-model}}]
"
    )
}
