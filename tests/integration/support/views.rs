//! What the proxy says about itself on `/health`, `/ready` and `/metrics`.

use serde_json::Value;

use super::{Answer, Call, Proxy, eventually};

impl Proxy {
    pub fn admin_get(&self, target: &str) -> Call {
        Call::new(self.admin, "GET", target)
    }

    pub async fn health(&self) -> Value {
        self.admin_get("/health").await.json()
    }

    pub async fn config_hash(&self) -> Value {
        self.health().await["config"]["hash"].take()
    }

    pub async fn is_ready(&self) -> bool {
        let answer = self.admin_get("/ready").await;
        let ready = answer.status == 200;
        assert!(ready || answer.status == 503, "{answer:?}");
        assert_eq!(answer.json()["ready"], ready);
        assert_eq!(answer.json()["reason"].is_null(), ready, "{answer:?}");
        ready
    }

    /// The circuit's entry in `/health`, or null.
    pub async fn circuit(&self, name: &str) -> Value {
        self.health().await["breakers"][name].clone()
    }

    pub async fn circuit_names(&self) -> Vec<String> {
        let mut names: Vec<_> = self.health().await["breakers"].as_object().unwrap().keys().cloned().collect();
        names.sort();
        names
    }

    pub async fn state(&self, circuit: &str) -> String {
        self.circuit(circuit).await["state"].as_str().unwrap_or("absent").to_owned()
    }

    /// Waits until the circuit is `CLOSED`, `OPEN` or `HALF_OPEN`.
    pub async fn reaches(&self, circuit: &str, state: &str) {
        eventually(&format!("{circuit} to be {state}"), async || self.state(circuit).await == state).await;
    }

    /// The sum of the series that have all of `labels`, if there are any. An absent label equals an empty one.
    pub async fn metric(&self, name: &str, labels: &[(&str, &str)]) -> Option<f64> {
        let text = self.admin_get("/metrics").await.text();
        let values = text.lines().filter_map(|line| {
            let (series, value) = line.strip_prefix(name)?.rsplit_once(' ')?;
            let wanted = (series.is_empty() || series.starts_with('{'))
                && labels.iter().all(|&(label, expected)| label_in(series, label) == expected);
            wanted.then(|| value.parse::<f64>().unwrap())
        });
        values.reduce(|sum, value| sum + value)
    }

    pub async fn metric_reaches(&self, name: &str, labels: &[(&str, &str)], least: f64) {
        let what = format!("{name}{labels:?} to reach {least}");
        eventually(&what, async || self.metric(name, labels).await >= Some(least)).await;
    }

    /// Sends a call and waits for its verdict, which may be recorded just after the caller has the last byte.
    pub async fn counted(&self, call: Call) -> Answer {
        let before = self.metric("fuseline_requests_total", &[]).await.unwrap_or_default();
        let answer = call.await;
        self.metric_reaches("fuseline_requests_total", &[], before + 1.0).await;
        answer
    }

    /// Draws these statuses from the [`Upstream::obedient`](super::Upstream::obedient) behind `upstream`, in turn.
    pub async fn draw(&self, upstream: &str, statuses: &[u16]) {
        for status in statuses {
            let answer = self.counted(self.get(&format!("/{upstream}/{status}"))).await;
            assert_eq!((answer.status, answer.reason()), (*status, ""), "{answer:?}");
        }
    }

    /// How the only call to `upstream` was counted: `success`, `neutral`, or each circuit that it failed with the
    /// reason, as in `tool: timeout`, `model: status` and `upstream: dns`.
    pub async fn verdict(&self, upstream: &str) -> String {
        self.metric_reaches("fuseline_requests_total", &[("upstream", upstream)], 1.0).await;
        let health = self.health().await;
        let circuits = health["breakers"].as_object().unwrap().iter();
        let circuits: Vec<_> = circuits.filter(|(name, _)| name.split('/').next() == Some(upstream)).collect();
        let failures: Vec<_> = circuits
            .iter()
            .filter(|(_, circuit)| circuit["failure_count"] != 0)
            .map(|(name, circuit)| {
                let kind = name.split('/').nth(1).unwrap_or("upstream");
                format!("{kind}: {}", circuit["last_failure_reason"].as_str().unwrap_or("no reason"))
            })
            .collect();
        match circuits.iter().filter(|(_, circuit)| !circuit["last_success_time"].is_null()).count() {
            _ if !failures.is_empty() => failures.join(", "),
            0 => "neutral".to_owned(),
            successes if successes == circuits.len() => "success".to_owned(),
            _ => "partial success".to_owned(),
        }
    }
}

fn label_in<'a>(series: &'a str, label: &str) -> &'a str {
    let mut pairs = series.trim_matches(['{', '}']).split(',').filter_map(|pair| pair.split_once('='));
    pairs.find(|(name, _)| *name == label).map_or("", |(_, value)| value.trim_matches('"'))
}
