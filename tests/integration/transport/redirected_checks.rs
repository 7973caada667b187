//! An MCP health check follows the redirects that a client would: those within the server.

use serde_json::json;

use crate::support::{Proxy, Received, Reply, Upstream, each, eventually};

const CHECKED: &str = "protocol: mcp, health_check: {interval: 1s, timeout: 1m}, headers: {authorization: Bearer key}";

type Server = fn(&Received) -> Reply;

fn answer(request: &Received) -> Reply {
    Reply::json(200, json!({"jsonrpc": "2.0", "id": request.json()["id"], "result": {}}))
}

fn with_sessions(request: &Received) -> Reply {
    let in_session = request.header("mcp-session-id") == "session-1";
    match request.json()["method"].as_str() {
        Some("initialize") => answer(request).header("mcp-session-id", "session-1"),
        Some("notifications/initialized") if in_session => Reply::status(202),
        Some("ping") if in_session => answer(request),
        _ => Reply::status(400),
    }
}

fn of_2024(request: &Received) -> Reply {
    if request.method != "GET" {
        return Reply::status(405);
    }
    Reply::sse().send("event: endpoint\ndata: /messages\n\n").stall()
}

async fn checks(proxy: &Proxy, result: &str) -> f64 {
    proxy.metric("fuseline_health_checks_total", &[("result", result)]).await.unwrap_or_default()
}

/// Waits for two checks, since the second may use what the first has learned. Gives how many failed.
async fn failed_checks(proxy: &Proxy) -> f64 {
    eventually("two checks", async || checks(proxy, "success").await + checks(proxy, "failure").await >= 2.0).await;
    checks(proxy, "failure").await
}

/// `HOST` in `location` stands for the `Host` that the server was sent.
async fn assert_passes(server: Server, status: u16, path: &str, location: &'static str, home: &'static str) {
    let upstream = Upstream::new(move |request| {
        if request.target == home {
            return server(request);
        }
        Reply::status(status).header("location", location.replace("HOST", &request.host))
    });
    let proxy = Proxy::api(format!("{upstream}{path}"), CHECKED).await;
    assert_eq!(failed_checks(&proxy).await, 0.0, "{status} from {path} to {location}");
    assert!(upstream.requests().iter().any(|request| request.target == home), "the redirect itself passed");
    assert!(upstream.requests().iter().all(|request| request.header("authorization") == "Bearer key"));
}

#[tokio::test]
async fn a_check_follows_a_redirect_within_the_server() {
    let rows = [
        (307, "/mcp", "http://HOST/mcp/", "/mcp/"),
        (308, "/mcp", "http://HOST/mcp/", "/mcp/"),
        (307, "/mcp", "/mcp/", "/mcp/"),
        (308, "/mcp", "mcp/", "/mcp/"),
        (307, "/mcp/", "http://HOST/mcp", "/mcp"),
        (307, "/mcp", "/v2/rpc?tenant=1", "/v2/rpc?tenant=1"),
    ];
    each(rows, async |(status, path, location, home)| assert_passes(answer, status, path, location, home).await).await;
}

#[tokio::test]
async fn a_check_follows_a_redirect_in_the_older_revisions_too() {
    let servers: [Server; 2] = [with_sessions, of_2024];
    each(servers, async |server| assert_passes(server, 307, "/mcp", "http://HOST/mcp/", "/mcp/").await).await;
}

#[tokio::test]
async fn a_check_fails_on_a_redirect_that_leads_to_no_answer() {
    let servers: [Server; 4] = [
        |_| Reply::status(307).header("location", "/mcp"),
        |request| Reply::status(307).header("location", format!("{}/deeper", request.target)),
        |_| Reply::status(307),
        |request| match request.target.as_str() {
            "/mcp" => Reply::status(307).header("location", "/mcp/"),
            _ => Reply::status(503),
        },
    ];
    each(servers, async |server| {
        // The check's timeout is longer than the test waits, so it cannot be what ends a loop.
        let upstream = Upstream::new(server);
        let proxy = Proxy::api(format!("{upstream}/mcp"), CHECKED).await;
        assert!(failed_checks(&proxy).await >= 2.0);
        assert_eq!(checks(&proxy, "success").await, 0.0);
    })
    .await;
}

#[tokio::test]
async fn a_check_takes_no_credentials_to_another_server() {
    each(["http://127.0.0.1", "//127.0.0.1", "http://localhost"], async |host| {
        let other = Upstream::new(answer);
        let location = format!("{host}:{}/mcp/", other.address.port());
        let upstream = Upstream::always(Reply::status(307).header("location", location));
        let proxy = Proxy::api(format!("{upstream}/mcp"), CHECKED).await;
        failed_checks(&proxy).await;
        assert!(other.requests().iter().all(|request| request.header("authorization").is_empty()), "{host}");
    })
    .await;
}
