//! The process under test: starting it, calling it, reading its log and ending it.

use std::fmt::Display;
use std::fs;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use super::{Call, Config, eventually, eventually_some, patiently};

const CONFIG_FILE: &str = "fuseline.yaml";

/// The binary, shielded from any settings in the developer's environment.
pub fn fuseline() -> Command {
    let path = std::env::var_os("FUSELINE_BIN").unwrap_or_else(|| env!("CARGO_BIN_EXE_fuseline").into());
    let mut command = Command::new(path);
    for (name, _) in std::env::vars_os() {
        if ["FUSELINE_", "TOOL_", "OTEL_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
    command.stdin(Stdio::null());
    command
}

/// Runs a short-lived command, and returns its exit code and all that it printed.
pub async fn output_of(command: Command) -> (Option<i32>, String) {
    let what = format!("{command:?}");
    let output = patiently(&what, tokio::process::Command::from(command).kill_on_drop(true).output()).await;
    let output = output.unwrap_or_else(|error| panic!("cannot run {what}: {error}"));
    (output.status.code(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

/// A proxy about to start, for tests that need flags, variables or files.
pub struct Launch {
    command: Command,
    directory: TempDir,
}

impl Launch {
    /// Listens on free ports, unless `config` has a `listen` section of its own.
    pub fn new(config: impl Display) -> Self {
        let config = config.to_string();
        let directory = tempfile::tempdir().unwrap();
        let mut command = fuseline();
        command.arg("run").arg("--config").arg(directory.path().join(CONFIG_FILE));
        if !config.lines().any(|line| line.starts_with("listen:")) {
            command.args(["--proxy-listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]);
        }
        Self { command, directory }.file(CONFIG_FILE, config)
    }

    pub fn flags(mut self, flags: &[&str]) -> Self {
        self.command.args(flags);
        self
    }

    pub fn env(mut self, name: &str, value: impl Display) -> Self {
        self.command.env(name, value.to_string());
        self
    }

    /// Writes a file beside the configuration.
    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        fs::write(self.directory().join(name), contents).unwrap();
        self
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// For a start that is meant to fail.
    pub async fn output(self) -> (Option<i32>, String) {
        output_of(self.command).await
    }

    pub async fn start(self) -> Proxy {
        let mut process = Process::spawn(self.command);
        let listening = eventually_some("the proxy to listen", async || {
            assert_eq!(process.child.try_wait().unwrap(), None, "the proxy exited as it started");
            process.lines("listening").pop()
        })
        .await;
        let address = |listener: &str| listening[listener].as_str().and_then(|address| address.parse().ok());
        Proxy {
            address: address("proxy").unwrap(),
            admin: address("admin").unwrap(),
            status: address("status"),
            process,
            directory: self.directory,
        }
    }
}

/// A running proxy. Dropping it kills it, and prints its log if the test is failing.
pub struct Proxy {
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub status: Option<SocketAddr>,
    process: Process,
    directory: TempDir,
}

impl Proxy {
    pub async fn start(config: impl Display) -> Self {
        Launch::new(config).start().await
    }

    /// The common case: see [`Config::api`].
    pub async fn api(url: impl Display, settings: &str) -> Self {
        Self::start(Config::api(url, settings)).await
    }

    pub fn call(&self, method: &str, target: &str) -> Call {
        Call::new(self.address, method, target)
    }

    pub fn get(&self, target: &str) -> Call {
        self.call("GET", target)
    }

    pub fn post(&self, target: &str, body: impl Into<Vec<u8>>) -> Call {
        self.call("POST", target).body(body)
    }

    pub fn post_json(&self, target: &str, body: impl Display) -> Call {
        self.post(target, body.to_string()).header("content-type", "application/json")
    }

    pub fn log(&self) -> String {
        self.process.log.lock().unwrap().join("\n")
    }

    /// The log lines so far that have this `message`.
    pub fn log_lines(&self, message: &str) -> Vec<Value> {
        self.process.lines(message)
    }

    /// Waits for the first log line that has this `message`.
    pub async fn logged(&self, message: &str) -> Value {
        eventually_some(&format!("the log to say {message:?}"), async || self.log_lines(message).into_iter().next())
            .await
    }

    pub fn config_file(&self) -> PathBuf {
        self.directory.path().join(CONFIG_FILE)
    }

    /// Replaces the file in one step, and waits until the new content is in force.
    pub async fn reload(&self, config: impl Display) {
        let before = self.config_hash().await;
        let staged = self.directory.path().join("staged");
        fs::write(&staged, config.to_string()).unwrap();
        fs::rename(staged, self.config_file()).unwrap();
        self.signal(Signal::SIGHUP);
        eventually("the reload", async || self.config_hash().await != before).await;
    }

    /// The most memory that the process has had resident so far, in bytes. Only Linux tells.
    #[cfg(target_os = "linux")]
    pub fn peak_memory(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.child.id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.child.id().try_into().unwrap()), signal).unwrap();
    }

    /// Waits for the process to end. Its log is complete afterwards.
    pub async fn exit(&mut self) -> ExitStatus {
        let status = eventually_some("the proxy to exit", async || self.process.child.try_wait().unwrap()).await;
        self.process.finish_log();
        status
    }
}

struct Process {
    child: Child,
    log: Arc<Mutex<Vec<String>>>,
    reader: Option<JoinHandle<()>>,
}

impl Process {
    fn spawn(mut command: Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().expect("cannot start the binary");
        let lines = BufReader::new(child.stderr.take().unwrap()).lines().map_while(Result::ok);
        let log = Arc::new(Mutex::new(Vec::new()));
        let sink = Arc::clone(&log);
        let reader = thread::spawn(move || lines.for_each(|line| sink.lock().unwrap().push(line)));
        Self { child, log, reader: Some(reader) }
    }

    fn lines(&self, message: &str) -> Vec<Value> {
        let log = self.log.lock().unwrap();
        let parsed = log.iter().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        parsed.filter(|line| line["message"] == message).collect()
    }

    fn finish_log(&mut self) {
        if let Some(reader) = self.reader.take() {
            reader.join().unwrap();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        self.finish_log();
        let log = self.log.lock().unwrap().join("\n");
        if thread::panicking() {
            eprintln!("--- proxy log ---\n{log}");
        } else {
            // A panic in one task can leave every assertion of a test intact.
            assert!(!log.contains("panicked"), "the proxy panicked:\n{log}");
        }
    }
}
