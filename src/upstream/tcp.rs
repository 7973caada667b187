//! Opens a TCP connection to whichever of a name's addresses answers first.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;

/// The head start of each address over the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);

pub async fn connect(addresses: &[IpAddr], port: u16) -> io::Result<TcpStream> {
    let mut waiting = addresses.iter().map(|ip| TcpStream::connect(SocketAddr::new(*ip, port)));
    let mut racing = FuturesUnordered::new();
    let mut last_error = io::ErrorKind::AddrNotAvailable.into();
    loop {
        racing.extend(waiting.next());
        tokio::select! {
            ended = racing.next() => match ended {
                Some(Ok(stream)) => return Ok(keep_alive(stream)),
                Some(Err(error)) => last_error = error,
                None => return Err(last_error),
            },
            () = tokio::time::sleep(STAGGER), if waiting.len() > 0 => {}
        }
    }
}

/// Listening streams have no deadline, so only TCP can notice that their peer has vanished.
fn keep_alive(stream: TcpStream) -> TcpStream {
    let probes = socket2::TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10));
    let _ = socket2::SockRef::from(&stream).set_tcp_keepalive(&probes);
    stream
}
