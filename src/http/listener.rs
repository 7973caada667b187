//! Listening sockets, which bind at start-up and go on accepting whatever one connection does.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, Type};
use tokio::net::{TcpListener, TcpStream};

use crate::log::Throttle;

/// `[::]` takes IPv4 too, and falls back to it where the host has no IPv6.
pub fn bind(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = match socket2::Socket::new(Domain::for_address(address), Type::STREAM, None) {
        Err(_) if address.is_ipv6() && address.ip().is_unspecified() => return bind(([0; 4], address.port()).into()),
        socket => socket?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket.into())
}

/// Rides out errors such as exhausted file descriptors.
pub async fn accept(listener: &TcpListener) -> TcpStream {
    static ERRORS: Throttle = Throttle::new(1);
    loop {
        match listener.accept().await {
            Ok((stream, _)) => return stream,
            Err(error) => {
                if let Some(suppressed) = ERRORS.pass() {
                    tracing::warn!(%error, suppressed, "cannot accept a connection");
                }
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        }
    }
}
