//! A connection that the pod's firewall has redirected. The app believes that it has reached its server.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::sleep;

use super::Proxy;
use super::connection::{self, Connection, SILENCE};
use crate::capture::{Opening, original_destination};
use crate::config::{Origin, Unmatched};
use crate::http::Socket;
use crate::log::Throttle;
use crate::routing::Table;
use crate::upstream::Client;

/// A caller that has said nothing by now may be waiting for its server to speak first.
const CALLER_FIRST: Duration = Duration::from_millis(25);
/// How long a connection that can only be denied may take to ask for its 403.
const DENIED_SILENCE: Duration = Duration::from_secs(1);

pub async fn serve(proxy: &Arc<Proxy>, stream: TcpStream) {
    static DIRECT: Throttle = Throttle::new(1);
    let Some(address) = original_destination(&stream) else {
        if let Some(suppressed) = DIRECT.pass() {
            tracing::warn!(suppressed, "refused a direct connection to the transparent listener");
        }
        return;
    };
    // The table is not held for the connection's life, which may outlast many reloads.
    let identified = identify(&proxy.table(), Socket::tcp(stream), address).await;
    if let Some(connection) = identified {
        connection.serve(proxy).await;
    }
}

/// Finds which host the app means. `None` if the connection ends, or stays silent, before that shows.
async fn identify(table: &Table, mut socket: Socket, address: SocketAddr) -> Option<Connection> {
    let by_address = Origin::of(&address.to_string(), false, 0)?;
    let client = Arc::new(Client::for_original_destination(&by_address, table.network.clone()));
    let is_upstreams_port = table.hosts.uses_port(address.port());
    let mut dialled = None;
    let opening = match table.config.unmatched {
        None | Some(Unmatched::Pass) if !is_upstreams_port => Opening::Other,
        Some(Unmatched::Deny) => {
            let give_up = connection::give_up_after(if is_upstreams_port { SILENCE } else { DENIED_SILENCE });
            connection::peek_opening(&mut socket, give_up).await?
        }
        _ => {
            let server_speaks = async {
                sleep(CALLER_FIRST).await;
                match client.open(SILENCE).await {
                    Ok(server) => connection::speaks(dialled.insert(server)).await,
                    Err(error) => {
                        error.log(&by_address.name());
                        false
                    }
                }
            };
            connection::peek_opening(&mut socket, server_speaks).await?
        }
    };
    // An address that is an upstream's stays that upstream's, unless the app names another.
    let origin = match claimed_host(&opening, address) {
        Some(named) if table.hosts.find(&named, "").is_some() || table.hosts.find(&by_address, "").is_none() => named,
        _ => by_address,
    };
    Some(Connection { socket, opening, origin, original_destination: Some(client), dialled })
}

fn claimed_host(opening: &Opening, address: SocketAddr) -> Option<Origin> {
    let (Opening::Tls { server_name: Some(name) } | Opening::Http1 { authority: Some(name) }) = opening else {
        return None;
    };
    Origin::at(name, false, address.port())
}
