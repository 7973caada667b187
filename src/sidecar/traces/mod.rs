//! Sends spans in batches, as OTLP over HTTP or gRPC.

mod otlp;

use std::time::Duration;

use anyhow::{Context, bail};
use opentelemetry_proto::tonic::resource::v1::Resource;
use percent_encoding::percent_decode_str;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use crate::config::{Dns, Env, HttpVersion, Tls, Url};
use crate::http::{HeadersExt, RequestHeader};
use crate::log::Throttle;
use crate::log::span::{self, Sampler, Span};
use crate::upstream::{Client, Network};

const BATCH: usize = 512;
const GRPC_METHOD: &str = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";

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

/// `None` if no variable asks for traces.
pub fn start() -> anyhow::Result<Option<Exporter>> {
    let env = Env::beside("".as_ref());
    let is = |name, value: &str| env.get(name).is_some_and(|given| given.eq_ignore_ascii_case(value));
    if is("OTEL_SDK_DISABLED", "true") || is("OTEL_TRACES_EXPORTER", "none") {
        return Ok(None);
    }
    let Some(collector) = Collector::new(&env)? else { return Ok(None) };
    let sampler = env.get("OTEL_TRACES_SAMPLER").unwrap_or("parentbased_always_on");
    let ratio = match sampler.trim_start_matches("parentbased_") {
        "always_on" => 1.0,
        "always_off" => 0.0,
        "traceidratio" => env
            .get("OTEL_TRACES_SAMPLER_ARG")
            .map_or(Ok(1.0), str::parse)
            .context("OTEL_TRACES_SAMPLER_ARG is not a number")?,
        _ => bail!(
            "OTEL_TRACES_SAMPLER must be always_on, always_off or traceidratio, or one of those after parentbased_"
        ),
    };
    let delay = millis(env.get("OTEL_BSP_SCHEDULE_DELAY"), 1000).context("OTEL_BSP_SCHEDULE_DELAY")?;
    let queue = span::record(Sampler { follows_parent: sampler.starts_with("parentbased_"), ratio });
    let (finish, finishing) = oneshot::channel();
    Ok(Some(Exporter(finish, tokio::spawn(collector.run(queue, delay, finishing)))))
}

fn millis(text: Option<&str>, default: u64) -> anyhow::Result<Duration> {
    Ok(Duration::from_millis(text.map_or(Ok(default), str::parse).context("expected milliseconds")?.max(1)))
}

/// `key=value,key=value`, percent-encoded.
fn pairs(text: Option<&str>) -> impl Iterator<Item = (&str, String)> {
    let pairs = text.unwrap_or_default().split(',').filter_map(|pair| pair.split_once('='));
    pairs.map(|(key, value)| (key.trim(), percent_decode_str(value.trim()).decode_utf8_lossy().into_owned()))
}

impl Collector {
    fn new(env: &Env) -> anyhow::Result<Option<Self>> {
        let for_traces = |key| env.get(&format!("OTEL_EXPORTER_OTLP_TRACES_{key}"));
        let option = |key| for_traces(key).or_else(|| env.get(&format!("OTEL_EXPORTER_OTLP_{key}")));
        let Some(endpoint) = option("ENDPOINT") else { return Ok(None) };
        let url = Url::parse(endpoint).context("OTEL_EXPORTER_OTLP_ENDPOINT")?;
        let (is_grpc, target) = match option("PROTOCOL").unwrap_or("http/protobuf") {
            "grpc" => (true, GRPC_METHOD.to_owned()),
            // A collector takes protobuf wherever it takes JSON.
            "http/protobuf" | "http/json" if for_traces("ENDPOINT").is_some() => (false, url.target()),
            "http/protobuf" | "http/json" => (false, format!("{}/v1/traces", url.prefix())),
            _ => bail!("OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf or grpc"),
        };
        let mut head = RequestHeader::build("POST", b"/", None)?;
        head.insert_header("content-type", if is_grpc { "application/grpc" } else { "application/x-protobuf" })?;
        head.insert_header("te", "trailers")?;
        for (name, value) in pairs(option("HEADERS")) {
            head.insert_header(name.to_owned(), value)
                .ok()
                .context("OTEL_EXPORTER_OTLP_HEADERS has an invalid header")?;
        }
        let files =
            ["CERTIFICATE", "CLIENT_CERTIFICATE", "CLIENT_KEY"].map(|key| option(key).filter(|_| url.origin.secure));
        let tls = Tls::from_files(files, &url, env).context("OTEL_EXPORTER_OTLP_CERTIFICATE or _CLIENT_*")?;

        let mut attributes: indexmap::IndexMap<_, _> = [("service.name".to_owned(), "fuseline".to_owned())].into();
        attributes.extend(
            pairs(env.get("OTEL_RESOURCE_ATTRIBUTES"))
                .chain(env.get("OTEL_SERVICE_NAME").map(|name| ("service.name", name.to_owned())))
                .map(|(key, value)| (key.to_owned(), value)),
        );
        let version = if is_grpc { HttpVersion::Http2 } else { HttpVersion::Auto };
        Ok(Some(Self {
            client: Client::new("(traces)", &url.origin, &tls, version, Network::new(&Dns::default(), None)),
            timeout: millis(option("TIMEOUT"), 10_000).context("OTEL_EXPORTER_OTLP_TIMEOUT")?,
            resource: otlp::resource(&attributes),
            head,
            target,
            is_grpc,
        }))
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
        let error = match self.client.fetch(&self.head, &self.target, &[], body.into(), self.timeout).await {
            Ok(response) if !response.status().is_success() => format!("HTTP {}", response.status()),
            Ok(response) => match response.headers().text("grpc-status").filter(|status| *status != "0") {
                Some(status) => format!("gRPC status {status}"),
                None => return,
            },
            Err(reason) => reason.name().to_owned(),
        };
        FAILURES.pass().inspect(|suppressed| tracing::warn!(error, spans = count, suppressed, "cannot export spans"));
    }
}
