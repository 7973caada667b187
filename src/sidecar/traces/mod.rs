//! Sends spans in batches, as OTLP over HTTP or gRPC.

mod otlp;
mod settings;
#[cfg(test)]
mod tests;

use std::time::Duration;

use opentelemetry_proto::tonic::resource::v1::Resource;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use self::settings::{Settings, Warning};
use crate::config::{Dns, HttpVersion};
use crate::http::{HeadersExt, RequestHeader};
use crate::log::Throttle;
use crate::log::span::{self, Span};
use crate::upstream::{Client, Fetch, Network};

const BATCH: usize = 512;

struct Collector {
    client: Client,
    head: RequestHeader,
    target: String,
    is_grpc: bool,
    timeout: Duration,
    resource: Resource,
}

/// Sends what is left when it is told to finish.
pub struct Exporter(oneshot::Sender<()>, JoinHandle<()>);

impl Exporter {
    pub async fn finish(self) {
        drop(self.0);
        let _ = tokio::time::timeout(Duration::from_secs(2), self.1).await;
    }
}

/// `None` if no variable asks for traces. No variable's value makes it fail.
pub fn start() -> anyhow::Result<Option<Exporter>> {
    let (settings, warnings) = settings::read(&|name| std::env::var_os(name));
    for Warning { variable, problem } in warnings {
        tracing::warn!(variable, problem, "cannot use a tracing variable");
    }
    let Some(settings) = settings else { return Ok(None) };
    let collector = Collector::new(&settings)?;
    let queue = span::record(settings.sampler);
    let (finish, finishing) = oneshot::channel();
    Ok(Some(Exporter(finish, tokio::spawn(collector.run(queue, settings.delay, finishing)))))
}

impl Collector {
    fn new(settings: &Settings) -> anyhow::Result<Self> {
        let content_type = if settings.is_grpc { "application/grpc" } else { "application/x-protobuf" };
        let mut head = RequestHeader::build("POST", b"/", None)?;
        head.insert_header("content-type", content_type)?;
        head.insert_header("te", "trailers")?;
        for (name, value) in &settings.headers {
            head.insert_header(name, value)?;
        }
        let version = if settings.is_grpc { HttpVersion::Http2 } else { HttpVersion::Auto };
        let network = Network::new(&Dns::default(), None);
        Ok(Self {
            client: Client::new(&settings.origin, &settings.tls, version, network),
            head,
            target: settings.target.clone(),
            is_grpc: settings.is_grpc,
            timeout: settings.timeout,
            resource: otlp::resource(&settings.resource),
        })
    }

    async fn run(self, mut queue: mpsc::Receiver<Span>, delay: Duration, mut finishing: oneshot::Receiver<()>) {
        loop {
            let is_last = tokio::time::timeout(delay, &mut finishing).await.is_ok();
            let mut spans = Vec::new();
            while !queue.is_empty() && queue.recv_many(&mut spans, BATCH).await > 0 {
                self.send(std::mem::take(&mut spans)).await;
            }
            if is_last {
                return;
            }
        }
    }

    async fn send(&self, spans: Vec<Span>) {
        static FAILURES: Throttle = Throttle::new(1);
        let count = spans.len();
        let mut body = otlp::encode(&self.resource, spans);
        if self.is_grpc {
            body.splice(..0, [0].into_iter().chain((body.len() as u32).to_be_bytes()));
        }
        let fetch =
            Fetch { head: &self.head, target: &self.target, edits: &[], body: body.into(), limit: self.timeout };
        let error = match fetch.send(&self.client).await {
            Ok(response) if !response.status().is_success() => format!("HTTP {}", response.status()),
            Ok(response) => match response.headers().text("grpc-status").filter(|status| *status != "0") {
                Some(status) => format!("gRPC status {status}"),
                None => return,
            },
            Err(error) => error.to_string(),
        };
        if let Some(suppressed) = FAILURES.pass() {
            tracing::warn!(error, spans = count, suppressed, "cannot export spans");
        }
    }
}
