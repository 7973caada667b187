//! The `OTEL_*` variables, from their text to settings and warnings.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use super::settings::{self, Settings};
use crate::log::span::Sampler;

const ENDPOINT: &str = "EXPORTER_OTLP_ENDPOINT";
const GRPC: (&str, &str) = ("EXPORTER_OTLP_PROTOCOL", "grpc");

/// Names are given and returned without `OTEL_`. There is an `https` endpoint unless `variables` has another.
fn read(variables: &[(&str, &str)]) -> (Option<Settings>, Vec<String>) {
    let lookup = |name: &str| {
        let mut all = variables.iter().chain(&[(ENDPOINT, "https://collector:4318")]);
        all.find(|(key, _)| name.strip_prefix("OTEL_") == Some(key)).map(|(_, value)| value.into())
    };
    let (settings, warnings) = settings::read(&lookup);
    assert!(!format!("{warnings:?}").contains("s3cret"), "{warnings:?}");
    (settings, warnings.iter().map(|warning| warning.variable.replace("OTEL_", "")).collect())
}

fn without_warnings(variables: &[(&str, &str)]) -> Settings {
    let (settings, warnings) = read(variables);
    assert!(warnings.is_empty(), "{variables:?}: {warnings:?}");
    settings.unwrap()
}

fn describe(settings: &Settings) -> String {
    let Settings { origin, target, is_grpc, tls, headers, timeout, delay, sampler, resource } = settings;
    format!("{:?}", (origin, target, is_grpc, tls, headers, timeout, delay, sampler, resource))
}

#[test]
fn a_value_that_cannot_be_used_is_one_warning_and_counts_as_unset() {
    let ratio = ("TRACES_SAMPLER", "traceidratio");
    let general_timeout = ("EXPORTER_OTLP_TIMEOUT", "5");
    let key = ("EXPORTER_OTLP_CLIENT_KEY", "/missing/s3cret");
    let cases: &[(&str, &str, &[_])] = &[
        ("SDK_DISABLED", "1", &[]),
        ("TRACES_EXPORTER", "zipkin", &[]),
        ("TRACES_SAMPLER", "xray", &[("TRACES_SAMPLER_ARG", "endpoint=s3cret")]),
        ("TRACES_SAMPLER", "parentbased_jaeger_remote", &[]),
        ("TRACES_SAMPLER", "parentbased_parentbased_always_off", &[]),
        ("TRACES_SAMPLER_ARG", "25%", &[ratio]),
        ("TRACES_SAMPLER_ARG", "-0.5", &[ratio]),
        ("TRACES_SAMPLER_ARG", "25", &[ratio]),
        ("TRACES_SAMPLER_ARG", "NaN", &[ratio]),
        ("BSP_SCHEDULE_DELAY", "-1", &[]),
        ("RESOURCE_ATTRIBUTES", "region=north,s3cret", &[]),
        ("RESOURCE_ATTRIBUTES", "region=%FF", &[]),
        ("EXPORTER_OTLP_TIMEOUT", "10s", &[]),
        ("EXPORTER_OTLP_TRACES_TIMEOUT", "1.5", &[general_timeout]),
        ("EXPORTER_OTLP_PROTOCOL", "thrift", &[]),
        ("EXPORTER_OTLP_TRACES_PROTOCOL", "http", &[GRPC]),
        ("EXPORTER_OTLP_INSECURE", "yes", &[GRPC, (ENDPOINT, "collector:4317")]),
        ("EXPORTER_OTLP_TRACES_ENDPOINT", "https://user:s3cret@other", &[]),
        ("EXPORTER_OTLP_HEADERS", "Bearer s3cret", &[]),
        ("EXPORTER_OTLP_CERTIFICATE", "/missing/s3cret", &[]),
        ("EXPORTER_OTLP_CLIENT_KEY", "/missing/s3cret", &[]),
    ];
    for &(name, value, others) in cases {
        let (settings, warnings) = read(&[&[(name, value)], others].concat());
        assert_eq!(warnings, [name], "{value}");
        assert_eq!(describe(&settings.unwrap()), describe(&without_warnings(others)), "{name}={value}");
    }
    let (settings, warnings) = read(&[("EXPORTER_OTLP_CLIENT_CERTIFICATE", "/missing"), key]);
    assert_eq!(warnings, ["EXPORTER_OTLP_CLIENT_CERTIFICATE"]);
    assert!(settings.unwrap().tls.identity.is_none());
}

#[test]
fn a_value_that_is_not_utf8_is_a_warning() {
    let (settings, warnings) = settings::read(&|name| match name {
        "OTEL_EXPORTER_OTLP_ENDPOINT" => Some("http://collector".into()),
        "OTEL_SERVICE_NAME" => Some(OsString::from_vec(b"caf\xE9".to_vec())),
        _ => None,
    });
    assert_eq!(settings.unwrap().resource["service.name"], "fuseline");
    assert_eq!(warnings.len(), 1);
}

#[test]
fn traces_that_are_off_bring_no_warnings() {
    for off in [(ENDPOINT, ""), ("SDK_DISABLED", "TRUE"), ("TRACES_EXPORTER", "None")] {
        let (settings, warnings) = read(&[off, ("TRACES_SAMPLER", "xray")]);
        assert!(settings.is_none() && warnings.is_empty(), "{off:?}: {warnings:?}");
    }
}

#[test]
fn an_endpoint_that_cannot_be_used_leaves_traces_off() {
    for (protocol, endpoint) in [
        ("http/protobuf", "collector:4318"),
        ("http/protobuf", "http://$(HOST IP):4318"),
        ("grpc", "unix:/run/otel.sock"),
        ("grpc", "unix:///run/otel.sock"),
        ("grpc", "collector:port"),
        ("grpc", "collector:0"),
        ("grpc", "user:s3cret@collector:4317"),
    ] {
        let (settings, warnings) = read(&[("EXPORTER_OTLP_PROTOCOL", protocol), (ENDPOINT, endpoint)]);
        assert!(settings.is_none(), "{endpoint}");
        assert_eq!(warnings, [ENDPOINT]);
    }
}

#[test]
fn letter_case_and_outer_spaces_do_not_matter() {
    assert!(without_warnings(&[("EXPORTER_OTLP_PROTOCOL", " gRPC\n")]).is_grpc);
    assert!(!without_warnings(&[("EXPORTER_OTLP_PROTOCOL", "HTTP/JSON")]).is_grpc);
    without_warnings(&[("TRACES_EXPORTER", "console, OTLP"), ("SDK_DISABLED", "False")]);
    for (name, follows_parent, ratio) in [
        ("", true, 1.0),
        ("ALWAYS_ON", false, 1.0),
        ("ParentBased_Always_Off", true, 0.0),
        ("TraceIdRatio", false, 0.25),
    ] {
        let settings = without_warnings(&[("TRACES_SAMPLER", name), ("TRACES_SAMPLER_ARG", "0.25")]);
        assert_eq!(settings.sampler, Sampler { follows_parent, ratio }, "{name}");
    }
}

#[test]
fn a_grpc_endpoint_uses_tls_unless_its_scheme_or_insecure_says_otherwise() {
    for (endpoint, insecure, name, secure) in [
        ("collector:4317", "", "collector:4317", true),
        ("collector:4317", "false", "collector:4317", true),
        ("collector:4317", "True", "collector:4317", false),
        ("collector", "", "collector:443", true),
        ("[::1]:4317", "true", "[::1]:4317", false),
        ("dns:///collector:4317", "true", "collector:4317", false),
        ("https://collector:4317", "true", "collector:4317", true),
        ("http://collector:4317", "false", "collector:4317", false),
    ] {
        let origin = without_warnings(&[GRPC, (ENDPOINT, endpoint), ("EXPORTER_OTLP_INSECURE", insecure)]).origin;
        assert_eq!((origin.name().as_str(), origin.secure), (name, secure), "{endpoint} {insecure}");
    }
    let both = [("EXPORTER_OTLP_INSECURE", "true"), ("EXPORTER_OTLP_TRACES_INSECURE", "false")];
    assert!(without_warnings(&[GRPC, (ENDPOINT, "collector:4317"), both[0], both[1]]).origin.secure);
}

#[test]
fn a_timeout_of_zero_is_no_limit() {
    for timeout in ["0", "18446744073709551615"] {
        let settings = without_warnings(&[("EXPORTER_OTLP_TIMEOUT", timeout)]);
        assert_eq!(settings.timeout, Duration::from_millis(i32::MAX as u64));
    }
}

#[test]
fn bad_headers_are_one_warning_and_the_good_ones_stay() {
    let (settings, warnings) = read(&[("EXPORTER_OTLP_HEADERS", "a b=s3cret, key = x%20y=,c=%0A,s3cret,")]);
    assert_eq!(format!("{:?}", settings.unwrap().headers), r#"[("key", "x y=")]"#);
    assert_eq!(warnings, ["EXPORTER_OTLP_HEADERS"]);

    let many: Vec<_> = (0..30_000).map(|number| format!("h{number}=")).collect();
    let (settings, warnings) = read(&[("EXPORTER_OTLP_HEADERS", &many.join(","))]);
    assert_eq!(settings.unwrap().headers.len(), 100);
    assert_eq!(warnings, ["EXPORTER_OTLP_HEADERS"]);
}
