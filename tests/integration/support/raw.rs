//! Bare sockets, for the tests where the exact bytes matter or where a library would refuse to send them.

use std::fmt::{self, Display};
use std::net::SocketAddr;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::{Port, patiently};

/// An upstream whose every byte the test writes. Displays as its base URL.
pub struct Listener(TcpListener);

impl Listener {
    pub fn bind() -> Self {
        Self(Port::reserve().listen(128))
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub async fn accept(&self) -> Socket {
        Socket::new(patiently("a connection", self.0.accept()).await.unwrap().0)
    }
}

impl Display for Listener {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "http://{}", self.address())
    }
}

pub struct Socket(BufReader<TcpStream>);

impl Socket {
    fn new(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    /// Connects, and sends `bytes`.
    pub async fn open(address: SocketAddr, bytes: impl AsRef<[u8]>) -> Self {
        let mut socket = Self::new(TcpStream::connect(address).await.unwrap());
        socket.send(bytes).await;
        socket
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        assert!(patiently("a write", self.try_send(bytes)).await, "the peer has gone");
    }

    /// Waits as long as the peer pushes back. False once the peer has gone.
    pub async fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.0.write_all(bytes.as_ref()).await.is_ok()
    }

    /// Reads a request or response head, with its blank line.
    pub async fn head(&mut self) -> String {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            let read = patiently("a head", self.0.read_line(&mut head)).await.unwrap_or(0);
            assert_ne!(read, 0, "the connection closed after {head:?}");
        }
        head
    }

    /// Reads a response head, and returns its status.
    pub async fn status(&mut self) -> u16 {
        let head = self.head().await;
        head.split(' ').nth(1).and_then(|status| status.parse().ok()).unwrap_or_else(|| panic!("no status in {head:?}"))
    }

    pub async fn take(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        patiently("more bytes", self.0.read_exact(&mut bytes)).await.unwrap();
        bytes
    }

    /// Reads until the peer closes or resets the connection.
    pub async fn rest(&mut self) -> String {
        let mut bytes = Vec::new();
        let _ = patiently("the connection to close", self.0.read_to_end(&mut bytes)).await;
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

/// An HTTP/1.1 request head with a loopback `Host`: `request("GET /api", &["Accept: */*"])`.
pub fn request(method_and_target: &str, headers: &[&str]) -> String {
    let headers: String = headers.iter().flat_map(|header| [header, "\r\n"]).collect();
    format!("{method_and_target} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n")
}

/// A whole response that leaves the connection open.
pub const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
