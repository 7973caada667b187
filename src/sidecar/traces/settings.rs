//! Reads the `OTEL_*` variables.
//!
//! They are often set for a whole pod, with values that are meant for the app's SDK. So, as the
//! OpenTelemetry specification asks, a value that cannot be used is a warning, and counts as unset.

use std::ffi::OsString;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use indexmap::IndexMap;
use percent_encoding::percent_decode_str;

use crate::config::{Env, Origin, Tls, Url};
use crate::log::span::Sampler;

const GRPC_METHOD: &str = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";
const GRPC_PORT: u16 = 443;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_DELAY: Duration = Duration::from_secs(1);
/// What the specification suggests for "no limit".
const LONGEST: Duration = Duration::from_millis(i32::MAX as u64);
const MAX_HEADERS: usize = 100;

pub struct Settings {
    pub origin: Origin,
    pub target: String,
    pub is_grpc: bool,
    pub tls: Tls,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub timeout: Duration,
    /// The wait between two exports.
    pub delay: Duration,
    pub sampler: Sampler,
    pub resource: IndexMap<String, String>,
}

/// Never holds the value, which may be a secret.
#[derive(Debug)]
pub struct Warning {
    pub variable: String,
    pub problem: String,
}

/// There are no settings if traces are off, or if there is no endpoint that can be used.
pub fn read(lookup: &dyn Fn(&str) -> Option<OsString>) -> (Option<Settings>, Vec<Warning>) {
    let mut variables = Variables { lookup, warnings: Vec::new() };
    let settings = variables.settings();
    (settings, variables.warnings)
}

struct Variables<'a> {
    lookup: &'a dyn Fn(&str) -> Option<OsString>,
    warnings: Vec<Warning>,
}

impl Variables<'_> {
    fn settings(&mut self) -> Option<Settings> {
        // Without an endpoint the other variables are the app's alone, and deserve no warning.
        if !option_names("ENDPOINT").iter().any(|name| self.is_set(name)) {
            return None;
        }
        if self.get("OTEL_SDK_DISABLED", boolean) == Some(true) {
            return None;
        }
        if self.get("OTEL_TRACES_EXPORTER", exports_otlp) == Some(false) {
            return None;
        }
        let is_grpc = self.option("PROTOCOL", is_grpc).unwrap_or(false);
        let (url, target) = if is_grpc { self.grpc_endpoint()? } else { self.http_endpoint()? };
        let timeout = match self.option("TIMEOUT", milliseconds) {
            Some(Duration::ZERO) => LONGEST,
            timeout => timeout.unwrap_or(DEFAULT_TIMEOUT),
        };
        let delay = self.get("OTEL_BSP_SCHEDULE_DELAY", milliseconds).unwrap_or(DEFAULT_DELAY);
        Some(Settings {
            tls: self.tls(&url),
            origin: url.origin,
            target,
            is_grpc,
            headers: self.headers(),
            timeout,
            delay: delay.max(Duration::from_millis(1)),
            sampler: self.sampler(),
            resource: self.resource(),
        })
    }

    /// The endpoint for traces is used as it is, and the general one gains a path.
    fn http_endpoint(&mut self) -> Option<(Url, String)> {
        if let Some(url) = self.get("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", url) {
            let target = url.target();
            return Some((url, target));
        }
        let url = self.get("OTEL_EXPORTER_OTLP_ENDPOINT", url)?;
        let target = format!("{}/v1/traces", url.prefix());
        Some((url, target))
    }

    fn grpc_endpoint(&mut self) -> Option<(Url, String)> {
        let is_insecure = self.option("INSECURE", boolean).unwrap_or(false);
        let url = self.option("ENDPOINT", |text| grpc_url(text, is_insecure))?;
        Some((url, GRPC_METHOD.to_owned()))
    }

    fn tls(&mut self, url: &Url) -> Tls {
        if !url.origin.secure {
            return Tls::default();
        }
        let load = |paths: [Option<&str>; 3]| Tls::from_files(paths, url, &Env::default());
        let trust = self.option("CERTIFICATE", |path| load([Some(path), None, None]).map_err(|error| error.message));
        let mut tls = trust.unwrap_or_default();
        match (self.named_option("CLIENT_CERTIFICATE"), self.named_option("CLIENT_KEY")) {
            (Some((certificate_name, certificate)), Some((key_name, key))) => {
                match load([None, Some(&certificate), Some(&key)]) {
                    Ok(client) => tls.identity = client.identity,
                    Err(error) if error.path == ["key_file"] => self.warn(&key_name, error.message),
                    Err(error) => self.warn(&certificate_name, error.message),
                }
            }
            (Some((name, _)), None) | (None, Some((name, _))) => {
                self.warn(&name, "a client certificate and its key go together");
            }
            (None, None) => {}
        }
        tls
    }

    /// One bad header does not cost the collector's credentials.
    fn headers(&mut self) -> Vec<(HeaderName, HeaderValue)> {
        let Some((name, list)) = self.named_option("HEADERS") else { return Vec::new() };
        let headers: Vec<_> = members(&list).filter_map(header).take(MAX_HEADERS).collect();
        let left_out = members(&list).count() - headers.len();
        if left_out > 0 {
            self.warn(&name, format!("expected up to {MAX_HEADERS} valid headers as name=value; {left_out} left out"));
        }
        headers
    }

    fn sampler(&mut self) -> Sampler {
        let (follows_parent, ratio) = self.get("OTEL_TRACES_SAMPLER", sampler).unwrap_or((true, Some(1.0)));
        let ratio = ratio.or_else(|| self.get("OTEL_TRACES_SAMPLER_ARG", probability));
        Sampler { follows_parent, ratio: ratio.unwrap_or(1.0) }
    }

    fn resource(&mut self) -> IndexMap<String, String> {
        let mut resource = IndexMap::from([("service.name".to_owned(), "fuseline".to_owned())]);
        resource.extend(self.get("OTEL_RESOURCE_ATTRIBUTES", attributes).unwrap_or_default());
        if let Some(name) = self.text("OTEL_SERVICE_NAME") {
            resource.insert("service.name".to_owned(), name);
        }
        resource
    }

    /// An option of the exporter, from the first of its two variables that can be used.
    fn option<T>(&mut self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Option<T> {
        option_names(key).iter().find_map(|name| self.get(name, &parse))
    }

    /// An option's text, after the name of the variable that gave it.
    fn named_option(&mut self, key: &str) -> Option<(String, String)> {
        option_names(key).into_iter().find_map(|name| self.text(&name).map(|text| (name, text)))
    }

    fn get<T>(&mut self, name: &str, parse: impl Fn(&str) -> Result<T, String>) -> Option<T> {
        match parse(&self.text(name)?) {
            Ok(value) => Some(value),
            Err(problem) => {
                self.warn(name, problem);
                None
            }
        }
    }

    fn text(&mut self, name: &str) -> Option<String> {
        if !self.is_set(name) {
            return None;
        }
        let Ok(text) = (self.lookup)(name)?.into_string() else {
            self.warn(name, "the value is not UTF-8");
            return None;
        };
        Some(text.trim().to_owned())
    }

    /// An empty variable counts as unset.
    fn is_set(&self, name: &str) -> bool {
        (self.lookup)(name).is_some_and(|value| !value.to_string_lossy().trim().is_empty())
    }

    fn warn(&mut self, variable: &str, problem: impl Into<String>) {
        self.warnings.push(Warning { variable: variable.to_owned(), problem: problem.into() });
    }
}

fn option_names(key: &str) -> [String; 2] {
    [format!("OTEL_EXPORTER_OTLP_TRACES_{key}"), format!("OTEL_EXPORTER_OTLP_{key}")]
}

/// The specification allows no other spellings.
fn boolean(text: &str) -> Result<bool, String> {
    text.to_ascii_lowercase().parse().map_err(|_| "expected true or false".to_owned())
}

/// The variable may list several exporters, of which the others are the app's.
fn exports_otlp(list: &str) -> Result<bool, String> {
    if list.eq_ignore_ascii_case("none") {
        Ok(false)
    } else if members(list).any(|exporter| exporter.eq_ignore_ascii_case("otlp")) {
        Ok(true)
    } else {
        Err("expected otlp or none".to_owned())
    }
}

fn is_grpc(protocol: &str) -> Result<bool, String> {
    match protocol.to_ascii_lowercase().as_str() {
        "grpc" => Ok(true),
        // A collector takes protobuf wherever it takes JSON.
        "http/protobuf" | "http/json" => Ok(false),
        _ => Err("expected http/protobuf or grpc".to_owned()),
    }
}

fn url(text: &str) -> Result<Url, String> {
    Url::parse(text).map_err(|error| error.message)
}

/// gRPC also names a server as `host:port` or `dns:///host:port`. Only then does `is_insecure` count.
fn grpc_url(text: &str, is_insecure: bool) -> Result<Url, String> {
    let authority = text.strip_prefix("dns:///").unwrap_or(text);
    if authority.contains("://") {
        return url(text);
    }
    match Origin::of(authority, !is_insecure, GRPC_PORT) {
        Some(origin) if origin.port != 0 => Ok(Url { origin, path: "/".to_owned(), query: None }),
        _ => Err("expected host:port, or a URL that begins with http:// or https://".to_owned()),
    }
}

fn milliseconds(text: &str) -> Result<Duration, String> {
    match text.parse() {
        Ok(count) => Ok(Duration::from_millis(count).min(LONGEST)),
        Err(_) => Err("expected a whole number of milliseconds, with no unit".to_owned()),
    }
}

/// Whether a parent's choice comes first, and the ratio unless the sampler's argument gives it.
fn sampler(name: &str) -> Result<(bool, Option<f64>), String> {
    let name = name.to_ascii_lowercase();
    let root = name.strip_prefix("parentbased_");
    let ratio = match root.unwrap_or(&name) {
        "always_on" => Some(1.0),
        "always_off" => Some(0.0),
        "traceidratio" => None,
        _ => return Err("expected always_on, always_off or traceidratio, with or without parentbased_".to_owned()),
    };
    Ok((root.is_some(), ratio))
}

fn probability(text: &str) -> Result<f64, String> {
    match text.parse() {
        Ok(ratio) if (0.0..=1.0).contains(&ratio) => Ok(ratio),
        _ => Err("expected a number from 0 to 1".to_owned()),
    }
}

/// The specification discards the whole list for one bad member.
fn attributes(list: &str) -> Result<Vec<(String, String)>, String> {
    let pairs: Option<Vec<_>> = members(list).map(pair).collect();
    pairs.ok_or_else(|| "expected key=value,key=value, percent-encoded".to_owned())
}

fn header(member: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = pair(member)?;
    Some((name.try_into().ok()?, value.try_into().ok()?))
}

fn members(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim).filter(|member| !member.is_empty())
}

/// `key=value`, with the value percent-encoded.
fn pair(member: &str) -> Option<(String, String)> {
    let (key, value) = member.split_once('=')?;
    if key.is_empty() {
        return None;
    }
    let value = percent_decode_str(value.trim()).decode_utf8().ok()?;
    Some((key.trim().to_owned(), value.into_owned()))
}
