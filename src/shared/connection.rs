//! Opens a connection to Redis. The client library takes no TLS verifier, so the socket is made here, and Redis is
//! trusted by the same rules as an upstream.

use std::io;
use std::sync::Arc;

use futures_util::future::select_ok;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, ConnectionAddr, ConnectionInfo, RedisResult};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::task::AbortHandle;
use tokio_rustls::TlsConnector;

use crate::config::{Shared, Tls};
use crate::upstream::tls_client_config;

pub struct Connector {
    info: ConnectionInfo,
    tls: Tls,
}

/// Dropping it closes the socket, even if Redis still owes answers.
pub struct Connection {
    pub commands: MultiplexedConnection,
    driver: AbortHandle,
}

impl Connector {
    pub fn new(settings: &Shared) -> RedisResult<Self> {
        Ok(Self { info: settings.connection_info()?, tls: settings.tls.clone() })
    }

    pub fn database(&self) -> i64 {
        self.info.redis_settings().db()
    }

    pub async fn connect(&self, config: AsyncConnectionConfig) -> RedisResult<Connection> {
        match self.info.addr() {
            ConnectionAddr::Tcp(host, port) => self.greet(dial(host, *port).await?, config).await,
            ConnectionAddr::TcpTls { host, port, .. } => {
                let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
                let tls = TlsConnector::from(Arc::new(tls_client_config(&self.tls)));
                let socket = tls.connect(name, dial(host, *port).await?).await?;
                self.greet(socket, config).await
            }
            _ => Err(io::Error::other("Redis must be reached over TCP").into()),
        }
    }

    async fn greet<S>(&self, socket: S, config: AsyncConnectionConfig) -> RedisResult<Connection>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let (commands, driver) =
            MultiplexedConnection::new_with_config(self.info.redis_settings(), socket, config).await?;
        Ok(Connection { commands, driver: tokio::spawn(driver).abort_handle() })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// Tries every address at once, so that a silent one costs nothing.
async fn dial(host: &str, port: u16) -> io::Result<TcpStream> {
    let addresses = lookup_host((host, port)).await?;
    let attempts: Vec<_> = addresses.map(|address| Box::pin(TcpStream::connect(address))).collect();
    if attempts.is_empty() {
        return Err(io::Error::other("the name has no address"));
    }
    let (socket, _) = select_ok(attempts).await?;
    socket.set_nodelay(true)?;
    Ok(socket)
}
