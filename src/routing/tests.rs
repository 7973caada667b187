//! Paths on their way to an upstream, and redirects on their way back.

use super::*;
use crate::config::{self, Env};
use crate::http::{RequestHeader, ResponseHeader};

fn table(url: &str) -> Table {
    table_with(&format!("url: '{url}'"))
}

fn table_with(settings: &str) -> Table {
    let file = format!("upstreams: {{a: {{{settings}}}, b: {{url: 'http://server/mcp/'}}}}");
    Table::new(config::parse(file.as_bytes(), &Env::default()).unwrap(), None)
}

fn get(path: &str) -> RequestHeader {
    RequestHeader::build("GET", path.as_bytes(), None).unwrap()
}

fn target(table: &Table, path: &str) -> Option<String> {
    Route::by_name(table, &get(path)).ok().map(|route| route.target)
}

fn relocated(table: &Table, status: u16, location: &str) -> Option<String> {
    let request = get("/a");
    let mut response = ResponseHeader::build(status, None).unwrap();
    response.insert_header("location", location).unwrap();
    let location = redirect::relocate(&Route::by_name(table, &request).unwrap(), &request, &response)?;
    Some(location.to_str().unwrap().to_owned())
}

#[tokio::test]
async fn a_path_stays_under_the_upstreams_url() {
    let table = table("http://server/mcp?key=1");
    assert_eq!(target(&table, "/a").as_deref(), Some("/mcp?key=1"));
    assert_eq!(target(&table, "/a/x/../y?z").as_deref(), Some("/mcp/x/../y?key=1&z"));
    for outside in ["/a/..", "/a/x/../../y", "/a/%2e%2e/y", "/a/..;/y", "/a/x%2f..%2f..", "/ab"] {
        assert_eq!(target(&table, outside), None, "{outside}");
    }
}

#[tokio::test]
async fn a_redirect_shows_nothing_of_the_configured_query() {
    let table = table("http://server/mcp?key=secret");
    for location in ["/mcp/?key=secret&page=2", "/other?key=secret&page=2"] {
        let visible = relocated(&table, 307, location).unwrap();
        assert!(!visible.contains("secret"), "{visible}");
        assert_eq!(target(&table, &visible).as_deref(), Some(location));
    }
}

#[tokio::test]
async fn a_redirect_to_the_same_path_under_an_alias_is_left_alone_since_it_would_loop() {
    let table = table_with("url: 'http://server/mcp', hosts: [www.server], endpoints: [pod]");
    for name in ["www.server", "pod"] {
        assert_eq!(relocated(&table, 308, &format!("http://{name}/mcp")), None, "{name}");
        assert_eq!(relocated(&table, 308, &format!("http://{name}/mcp/v2")).as_deref(), Some("/a/v2"), "{name}");
    }
}

#[tokio::test]
async fn a_signed_path_opens_that_path_of_that_upstream_and_no_other() {
    let table = table("http://server/mcp/");
    let signed = relocated(&table, 308, "/mcp").unwrap();
    assert_eq!(target(&table, &signed).as_deref(), Some("/mcp"));
    let delete = RequestHeader::build("DELETE", signed.as_bytes(), None).unwrap();
    assert!(Route::by_name(&table, &delete).is_err());
    for forged in [
        format!("{signed}?all=1"),
        signed.replace("GET.", "DELETE."),
        format!("{signed}/../admin"),
        signed.replace("/mcp", "/admin"),
        signed.replacen("/a/", "/b/", 1),
    ] {
        assert_eq!(target(&table, &forged), None, "{forged}");
    }
    assert_eq!(relocated(&table, 201, "/admin"), None);
    assert_eq!(relocated(&table, 307, "http://elsewhere/mcp/"), None);
}
