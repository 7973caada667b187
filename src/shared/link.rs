//! One connection to Redis, behind a circuit of its own.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, PushInfo, RedisResult};
use tokio::sync::broadcast;

use super::FORMAT;
use super::connection::{Connection, Connector};
use crate::breaker::{Circuit, Kind, Outcome, Reason, State, Verdict};
use crate::clock;
use crate::config::Shared;
use crate::log::Throttle;

/// Connecting takes several round trips, and no call waits for it.
const CONNECT_WITHIN: Duration = Duration::from_secs(2);

/// Why Redis gave no answer.
#[derive(Clone, Copy, Debug, PartialEq, strum::IntoStaticStr, strum::EnumIter, strum::EnumCount)]
#[strum(serialize_all = "snake_case")]
pub enum Away {
    CircuitOpen,
    Timeout,
    Error,
}

pub struct Link {
    pub settings: Shared,
    pub circuit: Arc<Circuit>,
    connector: Connector,
    connection: ArcSwapOption<Connection>,
}

impl Link {
    pub fn new(settings: &Shared) -> RedisResult<Self> {
        // No upstream's name has a slash, so this one cannot clash.
        let circuit = Circuit::new(&"shared/redis".into(), Kind::Upstream, "", settings.rules.clone());
        let connector = Connector::new(settings)?;
        Ok(Self { settings: settings.clone(), circuit, connector, connection: ArcSwapOption::empty() })
    }

    pub fn key(&self, name: impl Display) -> String {
        format!("{}:v{FORMAT}:{name}", self.settings.prefix)
    }

    /// Channels are not kept apart by database, as keys are.
    pub fn channel(&self) -> String {
        self.key(format_args!("news:{}", self.connector.database()))
    }

    pub fn is_connected(&self) -> bool {
        self.connection.load().is_some()
    }

    pub fn disconnect(&self) {
        self.connection.store(None);
    }

    pub async fn connect(&self, news: broadcast::Sender<PushInfo>) -> Result<(), Away> {
        let config =
            AsyncConnectionConfig::new().set_push_sender(news).set_connection_timeout(None).set_response_timeout(None);
        let connecting = async {
            let mut connection = self.connector.connect(config).await?;
            connection.commands.subscribe(self.channel()).await.map(|()| connection)
        };
        let connection = self.guarded(CONNECT_WITHIN.max(self.settings.timeout), connecting).await?;
        self.connection.store(Some(connection.into()));
        Ok(())
    }

    /// A caller's call is never the probe: until the circuit has closed, it does not wait at all.
    pub async fn for_call<T>(
        &self,
        work: impl AsyncFnOnce(&mut MultiplexedConnection) -> RedisResult<T>,
    ) -> Result<T, Away> {
        let status = self.circuit.status(clock::now());
        if status.state != State::Closed && status.enforces() {
            return Err(Away::CircuitOpen);
        }
        self.run(work).await
    }

    pub async fn run<T>(
        &self,
        work: impl AsyncFnOnce(&mut MultiplexedConnection) -> RedisResult<T>,
    ) -> Result<T, Away> {
        let connection = self.connection.load_full().ok_or(Away::Error)?;
        self.guarded(self.settings.timeout, work(&mut connection.commands.clone())).await
    }

    async fn guarded<T>(&self, limit: Duration, work: impl Future<Output = RedisResult<T>>) -> Result<T, Away> {
        static ERRORS: Throttle = Throttle::new(1);
        let started = clock::now();
        let ticket = self.circuit.admit(started, || None, |_| {}).map_err(|_| Away::CircuitOpen)?;
        let (result, verdict) = match tokio::time::timeout(limit, work).await {
            Ok(Ok(answer)) => (Ok(answer), Verdict::Success { latency: clock::now().since(started) }),
            // A key of another type is someone's mistake, and says nothing of Redis's health.
            Ok(Err(error)) if error.code() == Some("WRONGTYPE") => (Err(Away::Error), Verdict::Neutral),
            Ok(Err(error)) => {
                ERRORS.pass().inspect(|suppressed| tracing::warn!(%error, suppressed, "Redis failed"));
                // After a failover the same address leads to the new primary.
                let is_lost = error.is_io_error() || error.is_unrecoverable_error() || is_replica(&error);
                is_lost.then(|| self.disconnect());
                (Err(Away::Error), Verdict::Failure(if is_lost { Reason::Connect } else { Reason::Status }.into()))
            }
            Err(_) => (Err(Away::Timeout), Verdict::Failure(Reason::Timeout.into())),
        };
        self.circuit.record(Some(ticket), verdict, clock::now(), |stats| stats.count_outcome(Outcome::from(verdict)));
        result
    }
}

/// Redis 6 gives this code only in the text of a script's error.
fn is_replica(error: &redis::RedisError) -> bool {
    error.code() == Some("READONLY") || error.to_string().contains("READONLY")
}
