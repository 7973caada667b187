//! Paths on their way to an upstream, and redirects on their way back.

use super::*;
use crate::config::{self, Env};
use crate::http::{RequestHeader, ResponseHeader};

fn table(url: &str) -> Table {
    let file = format!("upstreams: {{a: {{url: '{url}'}}, b: {{url: '{url}'}}}}");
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
async fn a_signed_path_opens_that_path_of_that_upstream_and_no_other() {
    let table = table("http://server/mcp/");
    let signed = relocated(&table, 308, "/mcp").unwrap();
    assert_eq!(target(&table, &signed).as_deref(), Some("/mcp"));
    for forged in [format!("{signed}/../admin"), signed.replace("/mcp", "/admin"), signed.replacen("/a/", "/b/", 1)] {
        assert_eq!(target(&table, &forged), None, "{forged}");
    }
    assert_eq!(relocated(&table, 201, "/admin"), None);
    assert_eq!(relocated(&table, 307, "http://elsewhere/mcp/"), None);
}
