//! Changing the configuration of a running proxy.

use std::cell::Cell;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use nix::sys::signal::Signal;

use crate::support::raw::{self, Socket};
use crate::support::{Config, Gate, Launch, Port, Proxy, Reply, Upstream, each, eventually, mcp};

/// A configuration whose `version` shows in each request upstream.
fn versioned(upstream: &Upstream, version: usize) -> String {
    Config::api(upstream, &format!("headers: {{x-version: v{version}}}")).to_string()
}

fn version_echo() -> Upstream {
    Upstream::new(|request| Reply::text(request.header("x-version")))
}

async fn takes_effect(proxy: &Proxy, version: usize) {
    let expected = format!("v{version}");
    eventually(&expected, async || proxy.get("/api").await.text() == expected).await;
}

/// Publishes a ConfigMap as the kubelet does: a new directory, then an atomic swap of the `..data` link.
fn publish(mount: &Path, version: usize, config: &str) {
    let (name, previous) = (format!("..version_{version}"), fs::read_link(mount.join("..data")));
    fs::create_dir(mount.join(&name)).unwrap();
    fs::write(mount.join(&name).join("fuseline.yaml"), config).unwrap();
    symlink(&name, mount.join("..data_tmp")).unwrap();
    fs::rename(mount.join("..data_tmp"), mount.join("..data")).unwrap();
    if let Ok(previous) = previous {
        fs::remove_dir_all(mount.join(previous)).unwrap();
    }
}

#[tokio::test]
async fn a_file_written_in_place_takes_effect_with_no_signal() {
    let upstream = version_echo();
    let proxy = Proxy::start(versioned(&upstream, 1)).await;
    let before = proxy.config_hash().await;
    fs::write(proxy.config_file(), versioned(&upstream, 2)).unwrap();
    takes_effect(&proxy, 2).await;
    proxy.logged("configuration reloaded").await;
    assert_ne!(proxy.config_hash().await, before);
    proxy.metric_reaches("fuseline_config_reloads_total", &[], 1.0).await;
}

#[tokio::test]
async fn a_change_that_no_watcher_can_see_is_found_by_polling_or_on_sighup() {
    let upstream = version_echo();
    let elsewhere = tempfile::tempdir().unwrap();
    let launch = Launch::new(versioned(&upstream, 1));
    // A write through a hard link raises no event in the directory of the configuration.
    let link = elsewhere.path().join("link");
    fs::hard_link(launch.directory().join("fuseline.yaml"), &link).unwrap();
    let proxy = launch.start().await;

    fs::write(&link, versioned(&upstream, 2)).unwrap();
    takes_effect(&proxy, 2).await;
    fs::write(&link, versioned(&upstream, 3)).unwrap();
    proxy.signal(Signal::SIGHUP);
    takes_effect(&proxy, 3).await;
}

#[tokio::test]
async fn repeated_configmap_swaps_under_load_fail_no_call_and_drop_no_connection() {
    let upstream = version_echo();
    let launch = Launch::new("");
    let mount = launch.directory().to_owned();
    publish(&mount, 0, &versioned(&upstream, 0));
    fs::remove_file(mount.join("fuseline.yaml")).unwrap();
    symlink("..data/fuseline.yaml", mount.join("fuseline.yaml")).unwrap();
    let proxy = launch.start().await;

    let done = Cell::new(false);
    let load = each(0..4, async |_| {
        let mut caller = Socket::open(proxy.address, "").await;
        while !done.get() {
            caller.send(raw::request("GET /api", &[])).await;
            assert_eq!(caller.status().await, 200);
            caller.take("v0".len()).await;
        }
    });
    let swaps = async {
        for version in 1..=6 {
            publish(&mount, version, &versioned(&upstream, version));
            takes_effect(&proxy, version).await;
        }
        done.set(true);
    };
    tokio::join!(load, swaps);
    assert!(proxy.log_lines("configuration rejected").is_empty());
}

#[tokio::test]
async fn a_bad_file_changes_nothing_and_shows_until_it_is_fixed() {
    let upstream = version_echo();
    let half_written = &versioned(&upstream, 2)[..30];
    let rows = [Some("upstreams: {api: {urll: x}}"), Some(""), Some("# soon\n"), Some(half_written), None];
    each(rows, async |bad| {
        let proxy = Proxy::start(versioned(&upstream, 1)).await;
        let hash = proxy.config_hash().await;
        let successful = async || proxy.metric("fuseline_config_last_reload_successful", &[]).await;
        assert_eq!(successful().await, Some(1.0));

        match bad {
            Some(content) => fs::write(proxy.config_file(), content).unwrap(),
            None => fs::remove_file(proxy.config_file()).unwrap(),
        }
        assert!(proxy.logged("configuration rejected").await["error"].is_string());
        eventually("/health to show it", async || proxy.health().await["config"]["error"].is_string()).await;
        eventually("the metric to show it", async || successful().await == Some(0.0)).await;
        assert_eq!(proxy.config_hash().await, hash, "{bad:?}");
        assert_eq!(proxy.get("/api").await.text(), "v1", "{bad:?}");
        assert!(proxy.is_ready().await);

        // Going back to the very content that is in force must clear the error too.
        fs::write(proxy.config_file(), versioned(&upstream, 1)).unwrap();
        eventually("the error to clear", async || proxy.health().await["config"]["error"].is_null()).await;
        eventually("the metric to recover", async || successful().await == Some(1.0)).await;
    })
    .await;
}

#[tokio::test]
async fn circuits_keep_their_state_and_take_new_settings_at_once() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 10}").await;
    proxy.draw("api", &[500, 500]).await;

    proxy.reload(Config::api(&upstream, "breaker: {failure_threshold: 3}")).await;
    assert_eq!(proxy.circuit("api").await["failure_count"], 2);
    proxy.draw("api", &[500]).await;
    assert_eq!(proxy.state("api").await, "OPEN");

    proxy.reload(Config::api(&upstream, "breaker: {failure_threshold: 3, recovery_timeout: 200s}")).await;
    assert!((150..=200).contains(&proxy.get("/api").await.retry_after()));

    proxy.reload(Config::api(&upstream, "breaker: {failure_threshold: 3, recovery_timeout: 1ms}")).await;
    proxy.reaches("api", "HALF_OPEN").await;
}

#[tokio::test]
async fn tool_circuits_keep_their_state_and_take_new_settings_too() {
    let upstream = mcp::server();
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 1}").await;
    proxy.use_tool("search", "fail").await;
    proxy.reload(Config::api(&upstream, "breaker: {failure_threshold: 2}")).await;
    assert_eq!(proxy.state("api/tool/search").await, "OPEN");

    proxy.reload(Config::api(&upstream, "tools: {search: {breaker: {recovery_timeout: 1ms}}}")).await;
    proxy.reaches("api/tool/search", "HALF_OPEN").await;
}

#[tokio::test]
async fn an_upstream_whose_url_changed_starts_closed() {
    let (old, new) = (Upstream::obedient(), Upstream::always(Reply::text("new")));
    let proxy = Proxy::api(&old, "breaker: {failure_threshold: 1}").await;
    proxy.draw("api", &[500]).await;
    proxy.reload(Config::api(&new, "breaker: {failure_threshold: 1}")).await;
    assert_eq!(proxy.state("api").await, "CLOSED");
    assert_eq!(proxy.get("/api").await.text(), "new");
}

#[tokio::test]
async fn a_removed_upstream_finishes_its_calls_and_takes_its_metrics_with_it() {
    let upstream = mcp::server();
    let kept = Config::default().upstream("kept", &upstream, "");
    let proxy = Proxy::start(kept.clone().upstream("api", &upstream, "")).await;
    proxy.use_tool("search", "fail").await;
    let gate = Gate::default();
    upstream.answer(Reply::stream("text/plain").send("begun").wait(&gate).send(" and ended"));
    let stream = proxy.get("/api").open().await;

    proxy.reload(kept).await;
    gate.open();
    assert_eq!(stream.finish().await.text(), "begun and ended");
    assert_eq!(proxy.get("/api").await.reason(), "unknown_upstream");
    assert_eq!(proxy.circuit_names().await, ["kept"]);
    assert!(!proxy.admin_get("/metrics").await.text().contains(r#"upstream="api""#));
}

#[tokio::test]
async fn a_setting_that_needs_a_restart_says_so() {
    let (upstream, port) = (Upstream::obedient(), Port::reserve());
    let listening_on = |address: &str| {
        Config::api(&upstream, "").with(format!("listen: {{proxy: \"{address}\", admin: \"127.0.0.1:0\"}}"))
    };
    let proxy = Proxy::start(listening_on("127.0.0.1:0")).await;
    fs::write(proxy.config_file(), listening_on(&port.address().to_string()).to_string()).unwrap();
    let says_so = |line: &str| line.contains("restart") && line.contains("listen");
    eventually("the log to ask for a restart", async || proxy.log().lines().any(says_so)).await;
    proxy.draw("api", &[200]).await;
}
