//! The caller. Each call has its own connection, so dropping a call is hanging up.

use std::fmt::{self, Debug, Display};
use std::net::SocketAddr;

use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, Request, Version};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::Value;
use tokio::net::TcpStream;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::timeout;

use super::reply::{Script, Step};
use super::{Gate, PATIENCE, patiently};

/// A request not yet sent. Await it for the whole [`Answer`], or [`open`](Self::open) it to read as it comes.
#[derive(Clone)]
#[must_use]
pub struct Call {
    address: SocketAddr,
    method: String,
    target: String,
    headers: HeaderMap,
    body: Script,
    http2: bool,
}

impl Call {
    pub fn new(address: SocketAddr, method: &str, target: &str) -> Self {
        let (method, target) = (method.to_owned(), target.to_owned());
        Self { address, method, target, headers: HeaderMap::new(), body: Script::default(), http2: false }
    }

    pub fn header(mut self, name: &str, value: impl Display) -> Self {
        self.headers.insert(name.parse::<HeaderName>().unwrap(), value.to_string().parse().unwrap());
        self
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        self.header("content-length", body.len()).chunk(body)
    }

    /// Adds to a body whose length is not announced.
    pub fn chunk(mut self, chunk: impl Into<Vec<u8>>) -> Self {
        self.body.push(Step::Send(chunk.into().into()));
        self
    }

    pub fn wait(mut self, gate: &Gate) -> Self {
        self.body.push(Step::Wait(gate.clone()));
        self
    }

    pub fn trailer(mut self, name: &'static str, value: &'static str) -> Self {
        self.body.push(Step::Trailer(name, value));
        self.header("trailer", name)
    }

    /// Speaks HTTP/2 with prior knowledge if `http2`, and HTTP/1.1 otherwise.
    pub fn http2(mut self, http2: bool) -> Self {
        self.http2 = http2;
        self
    }

    /// Runs in the background. Aborting the task hangs up.
    pub fn spawn(self) -> JoinHandle<Answer> {
        tokio::spawn(self.into_future())
    }

    /// Returns once the response head has arrived.
    pub async fn open(self) -> Stream {
        let what = format!("the response head of {} {}", self.method, self.target);
        patiently(&what, self.send()).await.unwrap_or_else(|error| panic!("lost {what}: {error:?}"))
    }

    /// As [`open`](Self::open), but `None` if the connection or the stream ends with no response head.
    pub async fn try_open(self) -> Option<Stream> {
        patiently("a response head, or the end of the connection", self.send()).await.ok()
    }

    async fn send(mut self) -> Result<Stream, Box<dyn std::error::Error>> {
        let socket = TcpStream::connect(self.address).await?;
        socket.set_nodelay(true)?;
        if self.http2 {
            self.target = format!("http://{}{}", self.address, self.target);
        } else {
            self.headers.entry("host").or_insert(self.address.to_string().parse()?);
        }
        let request = Request::builder().method(self.method.as_str()).uri(self.target);
        let mut request = request.body(self.body.into_body(Gate::default()))?;
        *request.headers_mut() = self.headers;

        let mut connection = JoinSet::new();
        let response = if self.http2 {
            let (mut sender, driver) = http2::handshake(TokioExecutor::new(), TokioIo::new(socket)).await?;
            connection.spawn(driver);
            sender.send_request(request).await?
        } else {
            let (mut sender, driver) = http1::handshake(TokioIo::new(socket)).await?;
            connection.spawn(driver);
            sender.send_request(request).await?
        };
        let (head, body) = response.into_parts();
        let so_far =
            Answer { status: head.status.as_u16(), version: head.version, headers: head.headers, ..Answer::default() };
        Ok(Stream { so_far, body, _connection: connection })
    }
}

impl IntoFuture for Call {
    type Output = Answer;
    type IntoFuture = BoxFuture<'static, Answer>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.open().await.finish().await })
    }
}

/// A response that is still arriving.
pub struct Stream {
    pub so_far: Answer,
    body: Incoming,
    _connection: JoinSet<hyper::Result<()>>,
}

impl Stream {
    /// Reads the next chunk, which must come.
    pub async fn more(&mut self) {
        let outcome = timeout(PATIENCE, self.read()).await;
        assert_eq!(outcome, Ok(true), "nothing came after {:?}", self.so_far);
    }

    /// Reads the next chunk, and says whether there was one.
    pub async fn try_more(&mut self) -> bool {
        patiently("a chunk or the end of the response", self.read()).await
    }

    /// Reads until the body so far contains `text`.
    pub async fn until(&mut self, text: &str) {
        while !self.so_far.text().contains(text) {
            self.more().await;
        }
    }

    pub async fn finish(mut self) -> Answer {
        patiently("the end of the response", async { while self.read().await {} }).await;
        self.so_far
    }

    async fn read(&mut self) -> bool {
        match self.body.frame().await {
            Some(Ok(frame)) => {
                self.so_far.body.extend_from_slice(frame.data_ref().map_or(&[], |data| data));
                self.so_far.trailers.extend(frame.into_trailers().unwrap_or_default());
                true
            }
            end => {
                self.so_far.aborted |= end.is_some();
                false
            }
        }
    }
}

#[derive(Default)]
pub struct Answer {
    pub status: u16,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    pub trailers: HeaderMap,
    /// The body broke off in a way that any HTTP client notices.
    pub aborted: bool,
}

/// One server-sent event. `name` is empty without an `event:` line.
#[derive(Debug, Default)]
pub struct Event {
    pub name: String,
    pub data: String,
}

impl Answer {
    /// Empty when absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// Why the proxy made this reply. Empty when the upstream made it.
    pub fn reason(&self) -> &str {
        self.header("x-fuseline-reason")
    }

    pub fn retry_after(&self) -> u64 {
        self.header("retry-after").parse().unwrap_or_else(|_| panic!("no Retry-After in {self:?}"))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }

    /// The whole events that carry data, as a client would dispatch them.
    pub fn events(&self) -> Vec<Event> {
        let text = self.text().replace("\r\n", "\n").replace('\r', "\n");
        let (mut events, mut name, mut data) = (Vec::new(), "", Vec::new());
        for line in text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')) {
            let (field, value) = line.split_once(':').unwrap_or((line, ""));
            let value = value.strip_prefix(' ').unwrap_or(value);
            match field {
                "event" => name = value,
                "data" => data.push(value),
                _ if line.is_empty() => {
                    events.push(Event { name: name.to_owned(), data: data.join("\n") });
                    (name, data) = ("", Vec::new());
                }
                _ => {}
            }
        }
        events.retain(|event| !event.data.is_empty());
        events
    }
}

impl Event {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.data).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }
}

impl Debug for Answer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start: String = self.text().chars().take(2000).collect();
        let end = if self.aborted { " (aborted)" } else { "" };
        write!(formatter, "{} {:?} {start:?}{end}", self.status, self.headers)
    }
}
