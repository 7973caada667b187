//! Single values with a syntax or a range of their own.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer};

use super::de::number;
use super::error::{Error, ensure};

/// Declares a type that is read from text by `$parse`, and that editors see as `$schema`.
macro_rules! value {
    ($(#[$doc:meta])* $name:ident($inner:ty), $schema:tt, $parse:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub struct $name(pub $inner);

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                let parse: fn(&str) -> Result<$inner, Error> = $parse;
                parse(text.trim()).map(Self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
                String::deserialize(reader)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    };
}

value!(
    /// A duration that may be zero.
    Delay(Duration),
    {"type": ["string", "number"], "minimum": 0, "examples": ["0s", "5s"]},
    duration
);
value!(
    /// A duration above zero.
    Span(Duration),
    {"type": ["string", "number"], "exclusiveMinimum": 0, "examples": ["500ms", "30s", "1m30s"]},
    |text| {
        let span = duration(text)?;
        ensure(span >= Duration::from_millis(1), "must be at least 1ms").map(|()| span)
    }
);
value!(SpanOrAuto(Option<Duration>), {"type": ["string", "number"], "examples": ["auto", "10s"]}, |text| {
    if text.eq_ignore_ascii_case("auto") { Ok(None) } else { text.parse().map(|Span(span)| Some(span)) }
});
value!(Count(u32), {"type": ["integer", "string"], "minimum": 1}, |text| {
    let count = number(text, "a whole number, 1 or more")?;
    ensure(count >= 1, "must be at least 1").map(|()| count)
});
value!(Ratio(f64), {"type": ["number", "string"], "exclusiveMinimum": 0, "maximum": 1}, |text| {
    let (digits, whole) = text.strip_suffix('%').map_or((text, 1.0), |digits| (digits, 100.0));
    let ratio = number::<f64>(digits, "a share such as 0.5 or 50%")? / whole;
    ensure(ratio > 0.0 && ratio <= 1.0, "must be above 0 and at most 1; half is 0.5 or 50%").map(|()| ratio)
});
value!(Factor(f64), {"type": ["number", "string"], "minimum": 1}, |text| {
    let factor = number(text, "a number")?;
    ensure((1.0..=1000.0).contains(&factor), "must be from 1 to 1000").map(|()| factor)
});
value!(HttpStatus(u16), {"type": ["integer", "string"], "minimum": 200, "maximum": 599}, |text| {
    let status = number(text, "an HTTP status")?;
    ensure((200..600).contains(&status), "expected an HTTP status from 200 to 599").map(|()| status)
});
value!(Size(usize), {"type": ["string", "integer"], "minimum": 1, "examples": ["512KiB", "16MiB"]}, size);
value!(Address(SocketAddr), {"type": ["string", "integer"], "examples": ["127.0.0.1:7470"]}, address);
value!(Server(SocketAddr), {"type": "string", "examples": ["10.96.0.10", "127.0.0.1:5353"]}, |text| {
    let with_port = text.parse().or_else(|_| text.parse().map(|ip: IpAddr| SocketAddr::new(ip, 53)));
    with_port.map_err(|_| Error::new("expected an IP address, with or without a port"))
});

fn duration(text: &str) -> Result<Duration, Error> {
    const EXPECTED: &str = "a duration such as 500ms, 30s or 1m30s";
    let parsed = if text.ends_with(|c: char| c.is_alphabetic()) {
        // Lower case, or `5M` would be months.
        humantime::parse_duration(&text.to_lowercase()).ok()
    } else {
        Duration::try_from_secs_f64(number(text, EXPECTED)?).ok()
    };
    let span = parsed.ok_or_else(|| Error::new(format_args!("expected {EXPECTED}")))?;
    ensure(span <= Duration::from_secs(365 * 86_400), "must be at most a year").map(|()| span)
}

fn size(text: &str) -> Result<usize, Error> {
    const EXPECTED: &str = "a size such as 512KiB or 16MiB";
    let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = match text.get(digits.len()..).unwrap_or_default().to_ascii_lowercase().trim_end_matches('b') {
        "" => 1_u32,
        "k" => 1000,
        "m" => 1_000_000,
        "g" => 1_000_000_000,
        "ki" => 1 << 10,
        "mi" => 1 << 20,
        "gi" => 1 << 30,
        _ => return Err(Error::new(format_args!("expected {EXPECTED}"))),
    };
    let bytes = number::<f64>(digits, EXPECTED)? * f64::from(unit);
    ensure((1.0..=1e12).contains(&bytes), "must be from 1 byte to 1000GB").map(|()| bytes as usize)
}

/// A bare port and `localhost` mean loopback; `:PORT` means every address.
fn address(text: &str) -> Result<SocketAddr, Error> {
    let on = |ip: Ipv4Addr, port: &str| port.parse().ok().map(|port| SocketAddr::from((ip, port)));
    let parsed = match text.to_ascii_lowercase().split_once(':') {
        None => on(Ipv4Addr::LOCALHOST, text),
        Some(("localhost", port)) => on(Ipv4Addr::LOCALHOST, port),
        Some(("", port)) => on(Ipv4Addr::UNSPECIFIED, port),
        Some(_) => text.parse().ok(),
    };
    parsed.ok_or_else(|| Error::new("expected an IP address and a port, such as 127.0.0.1:7470"))
}
