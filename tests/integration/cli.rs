//! Commands, flags and exit codes.

use std::time::Duration;

use nix::sys::signal::Signal;
use tokio::time::timeout;

use crate::support::raw::Listener;
use crate::support::{Config, Launch, Upstream, fuseline, output_of};

#[tokio::test]
async fn the_demo_runs_to_its_end_outside_the_checkout() {
    let directory = tempfile::tempdir().unwrap();
    let mut demo = tokio::process::Command::from(fuseline());
    demo.arg("demo").current_dir(directory.path()).kill_on_drop(true);
    let output = timeout(Duration::from_secs(60), demo.output()).await.expect("the demo hangs").unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[tokio::test]
async fn exit_codes_tell_failure_from_wrong_usage() {
    for (arguments, expected) in [
        (&["--help"][..], 0),
        (&["--version"], 0),
        (&["check", "no-such-file.yaml"], 1),
        (&["run", "--config", "no-such-file.yaml"], 1),
        (&["check", "one.yaml", "--no-such-flag"], 2),
        (&["run", "--config", "one.yaml", "--log-level", "loud"], 2),
        (&["no-such-command"], 2),
    ] {
        let mut command = fuseline();
        command.args(arguments);
        let (code, output) = output_of(command).await;
        assert_eq!(code, Some(expected), "{arguments:?}: {output}");
    }
}

#[tokio::test]
async fn a_port_in_use_fails_the_start_unless_a_flag_or_variable_overrides_it() {
    let taken = Listener::bind();
    let listen = format!("listen: {{proxy: \"{}\", admin: \"127.0.0.1:0\"}}", taken.address());
    let config = Config::default().with(listen);
    let (code, output) = Launch::new(&config).output().await;
    assert!(code == Some(1) && output.contains(&taken.address().to_string()), "exit {code:?}, {output}");

    Launch::new(&config).flags(&["--proxy-listen", "127.0.0.1:0"]).start().await;
    Launch::new(&config).env("FUSELINE_PROXY_LISTEN", "127.0.0.1:0").start().await;
}

#[tokio::test]
async fn the_access_log_is_off_until_asked_for_and_every_line_is_json() {
    let upstream = Upstream::obedient();
    for (flags, lines) in [(&[][..], 0), (&["--access-log"], 2)] {
        let mut proxy = Launch::new(Config::api(&upstream, "")).flags(flags).start().await;
        proxy.draw("api", &[200, 500]).await;
        proxy.signal(Signal::SIGTERM);
        proxy.exit().await;
        assert_eq!(proxy.log_lines("call").len(), lines);
        for line in proxy.log().lines() {
            let fields: serde_json::Value = serde_json::from_str(line).unwrap();
            assert!(["timestamp", "level", "message"].iter().all(|field| fields[field].is_string()), "{line}");
        }
    }
}
