//! `fuseline demo`: the real proxy in front of a built-in upstream that can be broken. Every line
//! that it prints is a real reply.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bytes::Bytes;
use http::{Response, StatusCode};
use tokio::net::TcpListener;

use crate::config::Source;
use crate::protocol::json_response;
use crate::sidecar::{Overrides, Sidecar, serve_all};
use crate::upstream::Client;
use crate::wire::{self, Caller, RequestHeader, Service};

struct Flaky(Arc<AtomicBool>);

impl Service for Flaky {
    async fn call(&self, caller: &mut Caller) {
        if self.0.load(Relaxed) {
            std::future::pending().await
        }
        caller.reply.send(json_response(StatusCode::OK, r#"{"forecast":"sunny"}"#)).await;
    }
}

pub async fn run() -> anyhow::Result<()> {
    let hung = Arc::<AtomicBool>::default();
    let listener = TcpListener::from_std(wire::bind(([127, 0, 0, 1], 0).into())?)?;
    let upstream = listener.local_addr()?;
    tokio::spawn(serve_all(listener, Flaky(hung.clone())));
    let directory = tempfile::tempdir()?;
    let file = directory.path().join("fuseline.yaml");
    std::fs::write(&file, config(upstream, 3, "60s"))?;
    let sidecar = Sidecar::start(Source::new(&file), Overrides::default(), &Default::default())?;
    let (proxy, admin) = (sidecar.proxy.bound.proxy, sidecar.proxy.bound.admin);

    say("The upstream is healthy.")?;
    show(proxy, "/weather", 200).await?;
    say("It hangs. Calls time out, and the third in a row opens the circuit.")?;
    hung.store(true, Relaxed);
    for _ in 0..3 {
        show(proxy, "/weather", 504).await?;
    }
    say("Calls now fail fast, and the pod is not ready.")?;
    show(proxy, "/weather", 503).await?;
    show(admin, "/ready", 503).await?;
    say("The upstream recovers. A live edit sets failure_threshold to 5 and recovery_timeout to 2s.")?;
    hung.store(false, Relaxed);
    std::fs::write(&file, config(upstream, 5, "2s"))?;
    let ready = async {
        while get(admin, "/ready").await?.status() != StatusCode::OK {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        anyhow::Ok(())
    };
    tokio::time::timeout(Duration::from_secs(20), ready).await.context("the edit did not take effect")??;
    show(admin, "/ready", 200).await?;
    say("One call probes, and closes the circuit.")?;
    show(proxy, "/weather", 200).await?;
    show(admin, "/health", 200).await
}

fn config(upstream: SocketAddr, threshold: u32, recovery: &str) -> String {
    format!(
        "listen: {{proxy: 0, admin: 0}}
upstreams:
  weather:
    url: http://{upstream}
    timeouts: {{request: 500ms}}
    breaker: {{failure_threshold: {threshold}, recovery_timeout: {recovery}}}
"
    )
}

fn say(line: &str) -> std::io::Result<()> {
    writeln!(std::io::stdout(), "\n{line}")
}

async fn get(server: SocketAddr, path: &str) -> anyhow::Result<Response<Bytes>> {
    let head = RequestHeader::build("GET", b"/", None)?;
    let fetched = Client::local(server)?.fetch(&head, path, &[], Bytes::new(), Duration::from_secs(10)).await;
    fetched.map_err(|reason| anyhow::anyhow!("GET {path} failed: {}", reason.name()))
}

async fn show(server: SocketAddr, path: &str, expected: u16) -> anyhow::Result<()> {
    let started = Instant::now();
    let response = get(server, path).await?;
    let (status, took) = (response.status().as_u16(), started.elapsed().as_secs_f64() * 1000.0);
    let body: String = String::from_utf8_lossy(response.body()).chars().take(96).collect();
    writeln!(std::io::stdout(), "  GET {path:<9} {status} {took:>6.1} ms  {body}")?;
    ensure!(status == expected, "expected status {expected}");
    Ok(())
}
