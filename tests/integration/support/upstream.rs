//! A mock upstream that speaks HTTP/1.1 and HTTP/2, in the clear or over TLS, and records what it receives.

use std::fmt::{self, Display};
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{HeaderMap, Request, Response, Version};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use super::reply::Body;
use super::{Gate, Reply, eventually_some, patiently};

/// A loopback port that refuses connections, and that no other test can take meanwhile.
pub struct Port(TcpSocket);

impl Port {
    pub fn reserve() -> Self {
        Self::at("127.0.0.1:0".parse().unwrap()).unwrap()
    }

    pub fn at(address: SocketAddr) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.bind(address)?;
        Ok(Self(socket))
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub fn listen(self, backlog: u32) -> TcpListener {
        self.0.listen(backlog).unwrap()
    }
}

impl Display for Port {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "http://{}", self.address())
    }
}

/// A request as the upstream saw it.
#[derive(Clone)]
pub struct Received {
    pub method: String,
    /// The path and query.
    pub target: String,
    /// `Host`, or `:authority`.
    pub host: String,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub trailers: HeaderMap,
    ended: Gate,
}

impl Received {
    /// Empty when absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// Null when the body is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// Waits until the response is over. For a script that never ends, that means that the proxy hung up.
    pub async fn ended(&self) {
        patiently("the upstream request to end", self.ended.opened()).await;
    }
}

type Handler = Box<dyn FnMut(&Received) -> Reply + Send>;

struct State {
    handler: Handler,
    requests: Vec<Received>,
    connections: usize,
}

/// Displays as its base URL. Dropping it closes the listener and every connection.
pub struct Upstream {
    pub address: SocketAddr,
    scheme: &'static str,
    state: Arc<Mutex<State>>,
    _server: JoinSet<()>,
}

impl Upstream {
    pub fn new(handler: impl FnMut(&Received) -> Reply + Send + 'static) -> Self {
        Self::serve(Port::reserve(), None, Box::new(handler))
    }

    pub fn always(reply: Reply) -> Self {
        Self::on(Port::reserve(), reply)
    }

    pub fn on(port: Port, reply: Reply) -> Self {
        Self::serve(port, None, Box::new(move |_| reply.clone()))
    }

    pub fn tls(acceptor: TlsAcceptor, reply: Reply) -> Self {
        Self::serve(Port::reserve(), Some(acceptor), Box::new(move |_| reply.clone()))
    }

    /// Sends each request's body back.
    pub fn echo() -> Self {
        Self::new(|request| Reply::text(request.body.clone()))
    }

    /// Does what the last segment of the path says: `/503` answers 503, `/hang` hangs, anything else gets a 200.
    pub fn obedient() -> Self {
        Self::new(|request| match request.target.rsplit('/').next().unwrap() {
            "hang" => Reply::hang(),
            status => Reply::status(status.parse().unwrap_or(200)),
        })
    }

    /// Gives this reply from now on.
    pub fn answer(&self, reply: Reply) {
        self.handle(move |_| reply.clone());
    }

    /// Asks this handler from now on.
    pub fn handle(&self, handler: impl FnMut(&Received) -> Reply + Send + 'static) {
        self.state.lock().unwrap().handler = Box::new(handler);
    }

    pub fn requests(&self) -> Vec<Received> {
        self.state.lock().unwrap().requests.clone()
    }

    pub fn last(&self) -> Received {
        self.requests().pop().expect("the upstream has received no request")
    }

    /// Waits for the `nth` request, counting from 1.
    pub async fn request(&self, nth: usize) -> Received {
        eventually_some(&format!("request {nth} upstream"), async || self.requests().into_iter().nth(nth - 1)).await
    }

    /// How many connections it has accepted so far.
    pub fn connections(&self) -> usize {
        self.state.lock().unwrap().connections
    }

    fn serve(port: Port, tls: Option<TlsAcceptor>, handler: Handler) -> Self {
        let (address, scheme) = (port.address(), if tls.is_some() { "https" } else { "http" });
        let state = Arc::new(Mutex::new(State { handler, requests: Vec::new(), connections: 0 }));
        let mut server = JoinSet::new();
        server.spawn(accept(port.listen(1024), tls, Arc::clone(&state)));
        Self { address, scheme, state, _server: server }
    }
}

impl Display for Upstream {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}://{}", self.scheme, self.address)
    }
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, state: Arc<Mutex<State>>) {
    let mut connections = JoinSet::new();
    while let Ok((socket, _)) = listener.accept().await {
        let _ = socket.set_nodelay(true);
        state.lock().unwrap().connections += 1;
        let (tls, state) = (tls.clone(), Arc::clone(&state));
        connections.spawn(async move {
            let Some(tls) = tls else { return converse(socket, state).await };
            if let Ok(socket) = tls.accept(socket).await {
                converse(socket, state).await;
            }
        });
    }
}

async fn converse(socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, state: Arc<Mutex<State>>) {
    let service = service_fn(move |request| respond(request, Arc::clone(&state)));
    let _ = auto::Builder::new(TokioExecutor::new()).serve_connection(TokioIo::new(socket), service).await;
}

async fn respond(request: Request<Incoming>, state: Arc<Mutex<State>>) -> io::Result<Response<Body>> {
    let (head, body) = request.into_parts();
    let body = body.collect().await.map_err(io::Error::other)?;
    let host = head.headers.get("host").map(|host| host.to_str().unwrap().to_owned());
    let ended = Gate::default();
    let received = Received {
        method: head.method.to_string(),
        target: head.uri.path_and_query().map(ToString::to_string).unwrap_or_default(),
        host: head.uri.authority().map(ToString::to_string).or(host).unwrap_or_default(),
        version: head.version,
        headers: head.headers,
        trailers: body.trailers().cloned().unwrap_or_default(),
        body: body.to_bytes(),
        ended: ended.clone(),
    };
    let reply = {
        let mut state = state.lock().unwrap();
        state.requests.push(received.clone());
        (state.handler)(&received)
    };
    reply.play(ended).await
}
