//! The `OTEL_*` variables: none of them stops the proxy, and spans still reach the collector.

use std::fs;

use crate::support::tls::Authority;
use crate::support::{Config, Launch, Proxy, Reply, Upstream, each};

const WARNING: &str = "cannot use a tracing variable";
const GRPC_METHOD: &str = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";

/// Starts a proxy with `variables`, named without `OTEL_`, and makes one call through it.
async fn traced_call(variables: &[(&str, &str)]) -> Proxy {
    let upstream = Upstream::obedient();
    let mut launch = Launch::new(Config::api(&upstream, "")).env("OTEL_BSP_SCHEDULE_DELAY", 10);
    for (name, value) in variables {
        launch = launch.env(&format!("OTEL_{name}"), value);
    }
    let proxy = launch.start().await;
    proxy.draw("api", &[200]).await;
    proxy
}

fn warned_of(proxy: &Proxy) -> Vec<String> {
    let lines = proxy.log_lines(WARNING);
    lines.iter().map(|line| line["variable"].as_str().unwrap().replace("OTEL_", "")).collect()
}

#[tokio::test]
async fn a_value_that_cannot_be_used_is_one_warning_and_spans_still_leave() {
    let rows = [
        ("TRACES_SAMPLER", "xray"),
        ("TRACES_SAMPLER", "parentbased_jaeger_remote"),
        ("TRACES_EXPORTER", "zipkin"),
        ("BSP_SCHEDULE_DELAY", "5s"),
        ("RESOURCE_ATTRIBUTES", "s3cret"),
        ("EXPORTER_OTLP_TIMEOUT", "10s"),
        ("EXPORTER_OTLP_PROTOCOL", "thrift"),
        ("EXPORTER_OTLP_HEADERS", "bad name=s3cret"),
        ("EXPORTER_OTLP_TRACES_ENDPOINT", "ftp://user:s3cret@127.0.0.1"),
    ];
    each(rows, async |(name, value)| {
        let collector = Upstream::always(Reply::status(200));
        let proxy = traced_call(&[("EXPORTER_OTLP_ENDPOINT", &collector.to_string()), (name, value)]).await;
        assert_eq!(collector.request(1).await.target, "/v1/traces");
        assert_eq!(warned_of(&proxy), [name]);
        assert!(!proxy.log().contains("s3cret"));
    })
    .await;
}

#[tokio::test]
async fn an_endpoint_that_cannot_be_used_is_a_warning_and_calls_go_on() {
    let proxy = traced_call(&[("EXPORTER_OTLP_ENDPOINT", "127.0.0.1:port")]).await;
    assert_eq!(warned_of(&proxy), ["EXPORTER_OTLP_ENDPOINT"]);
}

#[tokio::test]
async fn upper_case_words_and_a_timeout_of_zero_work() {
    let collector = Upstream::always(Reply::status(200));
    let proxy = traced_call(&[
        ("EXPORTER_OTLP_ENDPOINT", &collector.to_string()),
        ("EXPORTER_OTLP_PROTOCOL", "GRPC"),
        ("EXPORTER_OTLP_TIMEOUT", "0"),
        ("TRACES_SAMPLER", "ALWAYS_ON"),
    ])
    .await;
    assert_eq!(collector.request(1).await.target, GRPC_METHOD);
    assert!(warned_of(&proxy).is_empty());
}

#[tokio::test]
async fn an_insecure_grpc_endpoint_with_no_scheme_is_reached_in_the_clear() {
    let collector = Upstream::always(Reply::status(200));
    let proxy = traced_call(&[
        ("EXPORTER_OTLP_ENDPOINT", &collector.address.to_string()),
        ("EXPORTER_OTLP_PROTOCOL", "grpc"),
        ("EXPORTER_OTLP_INSECURE", "true"),
    ])
    .await;
    assert_eq!(collector.request(1).await.target, GRPC_METHOD);
    assert!(warned_of(&proxy).is_empty());
}

#[tokio::test]
async fn a_grpc_endpoint_with_no_scheme_is_reached_over_tls_with_the_given_certificates() {
    let authority = Authority::generate();
    let acceptor = authority.issue("127.0.0.1").acceptor(&["h2"], Some(&authority));
    let collector = Upstream::tls(acceptor, Reply::status(200));
    let client = authority.issue("client");
    let directory = tempfile::tempdir().unwrap();
    let file = |name: &str, pem: String| {
        let path = directory.path().join(name);
        fs::write(&path, pem).unwrap();
        path.display().to_string()
    };
    let proxy = traced_call(&[
        ("EXPORTER_OTLP_ENDPOINT", &collector.address.to_string()),
        ("EXPORTER_OTLP_PROTOCOL", "grpc"),
        ("EXPORTER_OTLP_CERTIFICATE", &file("ca.pem", authority.pem())),
        ("EXPORTER_OTLP_CLIENT_CERTIFICATE", &file("cert.pem", client.certificate.pem())),
        ("EXPORTER_OTLP_CLIENT_KEY", &file("key.pem", client.key.serialize_pem())),
    ])
    .await;
    assert_eq!(collector.request(1).await.target, GRPC_METHOD);
    assert!(warned_of(&proxy).is_empty());
}

#[tokio::test]
async fn a_missing_certificate_is_a_warning_and_the_collector_is_still_verified() {
    let acceptor = Authority::generate().issue("127.0.0.1").acceptor(&["h2"], None);
    let collector = Upstream::tls(acceptor, Reply::status(200));
    let proxy = traced_call(&[
        ("EXPORTER_OTLP_ENDPOINT", &format!("https://{}", collector.address)),
        ("EXPORTER_OTLP_CERTIFICATE", "missing.pem"),
    ])
    .await;
    proxy.logged("cannot export spans").await;
    assert!(collector.requests().is_empty());
    assert_eq!(warned_of(&proxy), ["EXPORTER_OTLP_CERTIFICATE"]);
}
