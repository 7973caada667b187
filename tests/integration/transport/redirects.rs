//! A redirect within an upstream keeps the caller on the proxy, and leads where the server meant it to.
//!
//! The tests see only what a caller and the server see, so the proxy may rewrite a `Location` or follow it.

use url::{Position, Url};

use crate::support::mcp::{result, tool_call};
use crate::support::{Answer, Port, Proxy, Reply, Upstream, each};

/// Only the proxy adds this header, so it tells the server which way a request came.
const MARKED: &str = "headers: {x-way: proxy}";

/// The ways to write a `Location` on the server's own origin. `HOST` stands for the `Host` that it was sent.
const FORMS: [&str; 3] = ["http://HOST", "//HOST", ""];

/// Answers at `home`, and redirects every other request there.
fn server(status: u16, origin: &str, home: &str) -> Upstream {
    let location = format!("{origin}{home}");
    let home = home.to_owned();
    Upstream::new(move |request| {
        if request.target == home {
            return Reply::json(200, result(1));
        }
        Reply::status(status).header("location", location.replace("HOST", &request.host))
    })
}

/// Calls a tool as a client that follows redirects does, and gives the last target with its answer.
async fn follow(proxy: &Proxy, target: &str) -> (String, Answer) {
    let start = Url::parse(&format!("http://{}{target}", proxy.address)).unwrap();
    let mut url = start.clone();
    let mut keeps_method = true;
    for _ in 0..5 {
        let target = &url[Position::BeforePath..];
        let call = if keeps_method { proxy.post_json(target, tool_call(1, "search", "")) } else { proxy.get(target) };
        let answer = call.await;
        if !(300..400).contains(&answer.status) {
            return (target.to_owned(), answer);
        }
        keeps_method &= answer.status >= 307;
        url = url.join(answer.header("location")).unwrap();
        assert_eq!(url.origin(), start.origin(), "the caller was sent around the proxy, to {url}");
    }
    panic!("the redirects go round in a loop, at {url}");
}

async fn assert_arrives(proxy: &Proxy, target: &str, upstream: &Upstream) {
    let (last, answer) = follow(proxy, target).await;
    assert_eq!(answer.status, 200, "{target} led to {last}: {answer:?}");
    assert_eq!(answer.json(), result(1));
    assert!(upstream.requests().iter().all(|request| request.header("x-way") == "proxy"));
}

/// `path` is that of the upstream's `url`.
async fn assert_every_form_arrives(path: &str, target: &str, home: &str) {
    for status in [301, 302, 303, 307, 308] {
        each(FORMS, async |form| {
            let upstream = server(status, form, home);
            let proxy = Proxy::api(format!("{upstream}{path}"), MARKED).await;
            assert_arrives(&proxy, target, &upstream).await;
            if status >= 307 {
                assert_eq!(upstream.last().json(), tool_call(1, "search", ""));
            }
        })
        .await;
    }
}

#[tokio::test]
async fn a_redirect_that_adds_a_slash_is_followed() {
    assert_every_form_arrives("/mcp", "/api", "/mcp/").await;
}

#[tokio::test]
async fn a_redirect_that_removes_a_slash_is_followed() {
    assert_every_form_arrives("/mcp/", "/api", "/mcp").await;
    assert_every_form_arrives("/mcp/", "/api/?page=2", "/mcp?page=2").await;
}

#[tokio::test]
async fn a_redirect_out_of_the_prefix_is_followed() {
    for home in ["/v2/mcp", "/mcpx", "/", "/files/a%20b?token=a%2Fb&page=2"] {
        assert_every_form_arrives("/mcp", "/api", home).await;
    }
}

#[tokio::test]
async fn a_relative_redirect_is_read_from_the_servers_path_and_not_the_callers() {
    let rows = [
        ("/v1/mcp", "/api", "mcp/", "/v1/mcp/"),
        ("/v1/mcp", "/api", "rpc", "/v1/rpc"),
        ("/v1/mcp/", "/api", "../mcp", "/v1/mcp"),
        ("/v1/mcp", "/api/old", "../../v2/new", "/v2/new"),
    ];
    each(rows, async |(path, target, location, home)| {
        let upstream = Upstream::new(move |request| {
            if request.target == home {
                return Reply::json(200, result(1));
            }
            Reply::status(307).header("location", location)
        });
        let proxy = Proxy::api(format!("{upstream}{path}"), MARKED).await;
        assert_arrives(&proxy, target, &upstream).await;
    })
    .await;
}

#[tokio::test]
async fn a_chain_of_redirects_is_followed_out_of_the_prefix_and_back() {
    let upstream = Upstream::new(|request| match request.target.as_str() {
        "/mcp" => Reply::status(307).header("location", "/router/first"),
        "/router/first" => Reply::status(307).header("location", "second"),
        "/router/second" => Reply::status(307).header("location", "/mcp/home"),
        "/mcp/home" => Reply::json(200, result(1)),
        _ => Reply::status(404),
    });
    let proxy = Proxy::api(format!("{upstream}/mcp"), MARKED).await;
    assert_arrives(&proxy, "/api", &upstream).await;
}

#[tokio::test]
async fn the_query_of_the_url_is_neither_doubled_nor_shown_when_a_redirect_repeats_it() {
    let upstream = server(307, "http://HOST", "/mcp/?key=secret");
    let proxy = Proxy::api(format!("{upstream}/mcp?key=secret"), MARKED).await;
    assert_arrives(&proxy, "/api", &upstream).await;
    assert!(!proxy.get("/api").await.header("location").contains("secret"));
}

#[tokio::test]
async fn a_redirect_to_the_configured_host_header_is_followed() {
    each(["mcp.test", "mcp.test:8000"], async |host| {
        let upstream = server(307, "http://HOST", "/mcp/");
        let proxy = Proxy::api(format!("{upstream}/mcp"), &format!("headers: {{x-way: proxy, host: '{host}'}}")).await;
        assert_arrives(&proxy, "/api", &upstream).await;
    })
    .await;
}

#[tokio::test]
async fn a_redirect_to_an_endpoints_own_address_is_followed() {
    let upstream = Upstream::obedient();
    let location = format!("{upstream}/mcp/");
    upstream.handle(move |request| match request.target.as_str() {
        "/mcp/" => Reply::json(200, result(1)),
        _ => Reply::status(307).header("location", &location),
    });
    let service = Port::reserve();
    let proxy = Proxy::api(format!("{service}/mcp"), &format!("{MARKED}, endpoints: ['{}']", upstream.address)).await;
    assert_arrives(&proxy, "/api", &upstream).await;
}

#[tokio::test]
async fn a_redirect_to_another_of_the_upstreams_hosts_is_followed() {
    let upstream = server(307, "http://alias.test:8000", "/mcp/");
    let proxy = Proxy::api(format!("{upstream}/mcp"), &format!("{MARKED}, hosts: ['alias.test:8000']")).await;
    assert_arrives(&proxy, "/api", &upstream).await;
}

#[tokio::test]
async fn a_redirect_to_another_server_is_the_callers_to_follow() {
    let other = Upstream::obedient();
    let upstream = server(307, &other.to_string(), "/mcp/");
    let proxy = Proxy::api(format!("{upstream}/mcp"), MARKED).await;
    let answer = proxy.get("/api").await;
    assert_eq!((answer.status, answer.header("location")), (307, &*format!("{other}/mcp/")));
    assert!(other.requests().is_empty());
}

#[tokio::test]
async fn a_redirect_opens_no_path_but_the_one_that_it_names() {
    let upstream = server(307, "http://HOST", "/v2/moved");
    let proxy = Proxy::api(format!("{upstream}/mcp"), MARKED).await;
    let (given, answer) = follow(&proxy, "/api").await;
    assert_eq!(answer.status, 200);

    let (path, query) = given.split_at(given.find('?').unwrap_or(given.len()));
    let tails = ["/private", "private", "/../private", "/%2e%2e/private", "/..%2fprivate", "/../../../private"];
    let mut guesses = Vec::from(tails.map(|tail| format!("{path}{tail}{query}")));
    guesses.extend([given.replace("moved", "private"), given.replace("v2", "private"), "/v2/moved".to_owned()]);
    for guess in guesses {
        proxy.get(&guess).await;
    }
    for request in upstream.requests() {
        let target = request.target.to_lowercase().replace("%2e", ".");
        let path = target.split('?').next().unwrap();
        let is_under_the_url = (path == "/mcp" || path.starts_with("/mcp/")) && !path.contains("..");
        assert!(is_under_the_url || path == "/v2/moved", "a caller reached {target}");
    }
}
