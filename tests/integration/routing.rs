//! Routing by name, and who may use it.

use url::Url;

use crate::support::raw::{self, Socket};
use crate::support::{Config, Proxy, Reply, Upstream};

#[tokio::test]
async fn the_rest_and_the_query_are_appended_to_the_url() {
    let upstream = Upstream::obedient();
    let config = Config::default()
        .upstream("root", &upstream, "")
        .upstream("mcp", format!("{upstream}/mcp"), "")
        .upstream("slash", format!("{upstream}/mcp/"), "");
    let proxy = Proxy::start(config).await;
    for (called, forwarded) in [
        ("/root", "/"),
        ("/root/", "/"),
        ("/root/a/b?x=1&y=%2F", "/a/b?x=1&y=%2F"),
        ("/mcp", "/mcp"),
        ("/mcp/", "/mcp/"),
        ("/mcp?x=1", "/mcp?x=1"),
        ("/mcp/a%20b/c%2Fd//e", "/mcp/a%20b/c%2Fd//e"),
        ("/mcp/a..b/...?up=../..", "/mcp/a..b/...?up=../.."),
        ("/slash", "/mcp/"),
        ("/slash/a", "/mcp/a"),
    ] {
        assert_eq!(proxy.get(called).await.status, 200, "{called}");
        assert_eq!(upstream.last().target, forwarded, "{called}");
    }
}

#[tokio::test]
async fn every_method_is_forwarded_with_the_host_of_the_upstream() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, "").await;
    for method in ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND"] {
        assert_eq!(proxy.call(method, "/api").await.status, 200, "{method}");
        assert_eq!(upstream.last().method, method);
        assert_eq!(upstream.last().host, upstream.address.to_string());
    }
}

#[tokio::test]
async fn an_unknown_name_gets_a_404_that_says_so() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, "").await;
    for target in ["/apiary/x", "/ap", "/"] {
        let answer = proxy.get(target).await;
        assert_eq!((answer.status, answer.reason()), (404, "unknown_upstream"), "{target}");
    }
    assert!(proxy.get("/apiary/x").await.text().contains("apiary"));
    assert!(upstream.requests().is_empty());
}

#[tokio::test]
async fn dot_segments_cannot_leave_the_prefix() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(format!("{upstream}/public"), "").await;
    for rest in ["..", "../private", "a/../../private", "%2e%2e/private", ".%2E/private", "./../private?x"] {
        let answer = proxy.get(&format!("/api/{rest}")).await;
        // Refusing is as good as resolving, as long as the upstream is left nothing to resolve.
        if answer.reason().is_empty() {
            let target = upstream.last().target.to_lowercase().replace("%2e", ".");
            assert!(target.starts_with("/public") && !target.contains(".."), "{rest} became {target}");
        } else {
            assert!([400, 404].contains(&answer.status), "{rest}: {answer:?}");
        }
    }
}

#[tokio::test]
async fn a_location_that_points_at_the_upstream_is_rewritten_to_the_proxy() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(format!("{upstream}/mcp"), "").await;
    let called = Url::parse(&format!("http://{}/api/", proxy.address)).unwrap();
    for (location, expected) in [
        (format!("{upstream}/mcp"), "/api"),
        (format!("{upstream}/mcp/a?b=c"), "/api/a?b=c"),
        ("/mcp/a".to_owned(), "/api/a"),
        ("sibling".to_owned(), "/api/sibling"),
        ("https://elsewhere.test/mcp".to_owned(), "https://elsewhere.test/mcp"),
    ] {
        upstream.answer(Reply::status(307).header("location", &location));
        let answer = proxy.get("/api/").await;
        assert_eq!(answer.status, 307);
        assert_eq!(called.join(answer.header("location")), called.join(expected), "{location}");
    }

    // It only begins as the URL's path does, so it is outside it, and must not become `/apix`.
    upstream.answer(Reply::status(307).header("location", format!("{upstream}/mcpx")));
    let outside = called.join(proxy.get("/api/").await.header("location")).unwrap();
    assert_eq!(outside.authority(), called.authority());
    upstream.answer(Reply::text("ok"));
    assert_eq!(proxy.get(outside.path()).await.status, 200);
    assert_eq!(upstream.requests().last().unwrap().target, "/mcpx");
}

#[tokio::test]
async fn a_foreign_host_or_origin_is_refused_unless_it_is_allowed() {
    let upstream = Upstream::obedient();
    let access = r#"access: {allowed_hosts: ["*.pod.test"], allowed_origins: ["https://*.app.test"]}"#;
    let proxy = Proxy::start(Config::api(&upstream, "").with(access)).await;
    for (header, value, status) in [
        ("host", "localhost:7470", 200),
        ("host", "LOCALHOST", 200),
        ("host", "[::1]:7470", 200),
        ("host", "a.pod.test:7470", 200),
        ("origin", "http://localhost:3000", 200),
        ("origin", "http://127.0.0.1", 200),
        ("origin", "https://ui.app.test", 200),
        ("host", "page.test", 403),
        ("host", "localhost.page.test", 403),
        ("host", "127.0.0.1.page.test", 403),
        ("host", "a.pod.test.page.test", 403),
        ("origin", "https://page.test", 403),
        ("origin", "http://localhost.page.test", 403),
        ("origin", "null", 403),
    ] {
        let before = upstream.requests().len();
        let answer = proxy.get("/api").header(header, value).await;
        assert_eq!(answer.status, status, "{header}: {value}");
        assert_eq!(answer.reason() == "forbidden", status == 403, "{header}: {value}");
        assert_eq!(upstream.requests().len() - before, usize::from(status == 200), "{header}: {value}");
    }
}

#[tokio::test]
async fn a_refusal_leaves_no_body_behind_to_be_read_as_the_next_request() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, "").await;
    let body = raw::request("GET /api/from-the-body", &[]);
    let refused = raw::request("POST /unknown", &[&format!("Content-Length: {}", body.len())]);
    let last = raw::request("GET /api/last", &["Connection: close"]);
    let replies = Socket::open(proxy.address, refused + &body + &last).await.rest().await;
    assert!(replies.starts_with("HTTP/1.1 404"), "{replies}");
    assert!(upstream.requests().iter().all(|request| request.target == "/last"));
}
