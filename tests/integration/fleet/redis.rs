//! A real `redis-server` on a free loopback port.

use std::fs::{self, File};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use super::CIRCUITS_KEY;
use crate::support::tls::{Authority, Pem};
use crate::support::{Port, eventually, eventually_some, output_of};

/// Dropping it kills it.
pub struct Redis {
    pub port: u16,
    child: Child,
    _directory: TempDir,
}

impl Redis {
    pub async fn start() -> Self {
        Self::with(&[], None).await
    }

    /// With `tls`, it speaks only TLS, and demands a client certificate from that authority.
    pub async fn with(flags: &[&str], tls: Option<&Authority>) -> Self {
        let Some(authority) = tls else { return Self::launch(flags, None).await };
        let identity = authority.issue("127.0.0.1");
        let own = Pem { certificate: identity.certificate.pem(), key: identity.key.serialize_pem() };
        Self::launch(flags, Some((&own, &authority.pem()))).await
    }

    /// It speaks only TLS, and asks for no client certificate.
    pub async fn presenting(own: &Pem) -> Self {
        Self::launch(&["--tls-auth-clients", "no"], Some((own, &own.certificate))).await
    }

    /// `tls` has its own certificate, and the authority of its clients.
    async fn launch(flags: &[&str], tls: Option<(&Pem, &str)>) -> Self {
        let mut log = String::new();
        // Redis cannot choose a port itself, and another test may take this one before it does.
        for _ in 0..5 {
            let directory = tempfile::tempdir().unwrap();
            let (port, log_file) = (Port::reserve().address().port(), directory.path().join("log"));
            let mut command = Command::new("redis-server");
            command.current_dir(&directory).stdin(Stdio::null()).stdout(File::create(&log_file).unwrap());
            command.args(["--bind", "127.0.0.1", "--save", ""]).args(flags);
            if let Some((own, authority)) = tls {
                for (flag, name, pem) in [
                    ("--tls-ca-cert-file", "ca.pem", authority),
                    ("--tls-cert-file", "cert.pem", &own.certificate),
                    ("--tls-key-file", "key.pem", &own.key),
                ] {
                    fs::write(directory.path().join(name), pem).unwrap();
                    command.args([flag, name]);
                }
                command.args(["--port", "0", "--tls-port"]);
            } else {
                command.arg("--port");
            }
            let child = command.arg(port.to_string()).spawn().expect("these tests need redis-server on PATH");
            let mut redis = Self { port, child, _directory: directory };
            let is_ready = eventually_some("Redis to start", async || {
                let has_exited = redis.child.try_wait().unwrap().is_some();
                log = fs::read_to_string(&log_file).unwrap();
                (has_exited || log.contains("Ready to accept connections")).then_some(!has_exited)
            });
            if is_ready.await {
                return redis;
            }
        }
        panic!("redis-server did not start:\n{log}");
    }

    /// The `shared` section, with `settings` added, and a timeout that a busy machine does not reach.
    pub fn shared(&self, settings: &str) -> String {
        self.shared_within("5s", settings)
    }

    pub fn shared_within(&self, timeout: &str, settings: &str) -> String {
        format!("shared: {{redis: \"redis://127.0.0.1:{}\", timeout: {timeout}, {settings}}}", self.port)
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().try_into().unwrap()), signal).unwrap();
    }

    /// The reply, with a line for each element.
    pub async fn run(&self, words: &[&str]) -> String {
        let mut command = Command::new("redis-cli");
        command
            .env_remove("REDISCLI_AUTH")
            .args(["-h", "127.0.0.1", "-p", &self.port.to_string(), "--raw"])
            .args(words);
        let (code, reply) = output_of(command).await;
        assert!(code == Some(0) && !reply.starts_with("ERR"), "{words:?}: {reply}");
        reply.trim_end().to_owned()
    }

    pub async fn keys(&self, pattern: &str) -> Vec<String> {
        self.run(&["KEYS", pattern]).await.lines().map(str::to_owned).collect()
    }

    /// Redis's clock, in milliseconds.
    pub async fn now(&self) -> u64 {
        let time: Vec<u64> = self.run(&["TIME"]).await.lines().map(|part| part.parse().unwrap()).collect();
        time[0] * 1000 + time[1] / 1000
    }

    /// The circuit's record under the default prefix, or null.
    pub async fn record(&self, circuit: &str) -> Value {
        let all = self.run(&["HGETALL", CIRCUITS_KEY]).await;
        let mut lines = all.lines();
        lines.find(|field| field.split_once('/').is_some_and(|(_, name)| name == circuit));
        lines.next().and_then(|record| serde_json::from_str(record).ok()).unwrap_or_default()
    }

    pub async fn record_reaches(&self, circuit: &str, state: &str) {
        let what = format!("the record of {circuit} to be {state}");
        eventually(&what, async || self.record(circuit).await["state"] == state).await;
    }

    pub async fn leased(&self, circuit: &str) {
        eventually("a lease", async || {
            self.record(circuit).await["leases"].as_object().is_some_and(|it| !it.is_empty())
        })
        .await;
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
