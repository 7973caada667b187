//! `POST /circuits/NAME/open`, `/close` and `/reset`.

use std::time::Duration;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use bytes::Bytes;
use http::{HeaderValue, Method, Response, StatusCode, header};
use percent_encoding::percent_decode_str;
use serde_json::json;

use super::Process;
use super::health;
use crate::breaker::{Hold, Time};
use crate::clock;
use crate::config::{self, Span, nearest};
use crate::http::refusal;
use crate::http::{HeadersExt, RequestHeader, authority};
use crate::routing::directory;

type Refused = Box<Response<Bytes>>;

fn bad(message: &str) -> Refused {
    refusal(StatusCode::BAD_REQUEST, "bad_request", message).into()
}

/// `route` is what follows `/circuits/`.
pub async fn act(process: &Process, request: &RequestHeader, route: &str) -> Result<Response<Bytes>, Refused> {
    let (name, action, hold) = match route.rsplit_once('/') {
        Some((name, action @ "open")) => (name, action, Some(Hold::Open)),
        Some((name, action @ "close")) => (name, action, Some(Hold::Closed)),
        Some((name, action @ "reset")) => (name, action, None),
        _ => {
            return Err(
                refusal(StatusCode::NOT_FOUND, "not_found", "Expected /circuits/NAME/open, /close or /reset").into()
            );
        }
    };
    if request.method != Method::POST {
        return Err(super::only("POST").into());
    }
    authorise(process, request)?;
    let (span, to_fleet) = options(request.uri.query().unwrap_or_default())?;
    if hold.is_none() && span.is_some() {
        return Err(bad("A reset has no duration"));
    }

    let name = percent_decode_str(name).decode_utf8_lossy();
    let table = process.proxy.table();
    let fleet = process.proxy.router.fleet();
    let of_redis = || fleet.as_ref().map(|fleet| fleet.circuit().clone()).filter(|circuit| *circuit.name == name);
    let circuit =
        of_redis().or_else(|| directory::circuit(&table, &name, false)).ok_or_else(|| unknown(process, &name))?;
    if to_fleet {
        let fleet = fleet.as_ref().ok_or_else(|| bad("There is no fleet: shared.redis is not set"))?;
        let field = directory::shared_circuit_name(&table, &circuit)
            .ok_or_else(|| bad("Only the circuits of upstreams, tools, models and routes are shared"))?;
        let away =
            |_| refusal(StatusCode::SERVICE_UNAVAILABLE, "unreachable", "Redis did not answer; this pod is unchanged");
        fleet.hold(&field, hold.map(|hold| (hold, span))).await.map_err(away)?;
    }
    let now = clock::now();
    tracing::warn!(
        circuit = &*circuit.name,
        action,
        seconds = span.map(|span| span.as_secs_f64()),
        fleet = to_fleet,
        "manual action"
    );
    circuit.hold(hold.map(|hold| (hold, span.map_or(Time::NEVER, |span| now + span))), now);
    Ok(super::json_of(
        &json!({"circuit": circuit.name, "fleet": to_fleet, "breaker": health::Breaker::of(&circuit, now)}),
    ))
}

/// A page from another local port may read, but not act. Off loopback, acting takes the token.
fn authorise(process: &Process, request: &RequestHeader) -> Result<(), Refused> {
    let forbid = |message| Err(refusal(StatusCode::FORBIDDEN, "forbidden", message).into());
    let is_own = |origin: &str| {
        origin.split_once("://").map(|(_, authority)| authority) == authority(request)
            || process
                .proxy
                .table()
                .config
                .access
                .allowed_origins
                .iter()
                .any(|glob| glob.matches(&origin.to_lowercase()))
    };
    if !request.headers.text(header::ORIGIN).is_none_or(is_own) {
        return forbid("This Origin may not control circuits; see access.allowed_origins");
    }
    let given =
        request.headers.text(header::AUTHORIZATION).and_then(|value| value.strip_prefix("Bearer ")).unwrap_or_default();
    match process.admin_token() {
        Some(token) if verify_slices_are_equal(given.as_bytes(), token.as_bytes()).is_ok() => Ok(()),
        Some(_) => {
            let mut response = refusal(StatusCode::UNAUTHORIZED, "unauthorized", "This needs the admin token");
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
            Err(response.into())
        }
        None if process.proxy.bound.admin.ip().is_loopback() => Ok(()),
        None => forbid("The admin listener is not on loopback, so control needs FUSELINE_ADMIN_TOKEN to be set"),
    }
}

fn options(query: &str) -> Result<(Option<Duration>, bool), Refused> {
    let (mut span, mut to_fleet) = (None, false);
    for (key, value) in url::form_urlencoded::parse(query.as_bytes()) {
        let invalid = |error: config::Error| bad(&format!("{key}: {error}"));
        match &*key {
            "for" => span = Some(value.parse::<Span>().map_err(invalid)?.0),
            "fleet" => to_fleet = value.is_empty() || config::boolean(&value).map_err(invalid)?,
            _ => return Err(bad("The only parameters are `for` and `fleet`")),
        }
    }
    Ok((span, to_fleet))
}

fn unknown(process: &Process, name: &str) -> Refused {
    let all = health::circuits(process);
    let by_subject =
        all.iter().find(|circuit| !name.is_empty() && circuit.subject() == name).map(|circuit| &*circuit.name);
    let hint = by_subject.or_else(|| nearest(name, all.iter().map(|circuit| &*circuit.name)));
    let message = format!(
        "No circuit is named {name}{}",
        hint.map(|known| format!("; did you mean {known}?")).unwrap_or_default()
    );
    refusal(StatusCode::NOT_FOUND, "unknown_circuit", &message).into()
}
