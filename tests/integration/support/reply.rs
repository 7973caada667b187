//! What a mock upstream does with a request, written as a script.

use std::collections::VecDeque;
use std::fmt::Display;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use http::{HeaderMap, HeaderName, Response};
use hyper::body::Frame;
use tokio::sync::{Mutex, mpsc, watch};
use tokio::time::sleep;

use super::TICK;

/// Holds a script at one point until the test opens it.
#[derive(Clone, Default)]
pub struct Gate(watch::Sender<bool>);

impl Gate {
    pub fn open(&self) {
        self.0.send_replace(true);
    }

    pub async fn opened(&self) {
        self.0.subscribe().wait_for(|open| *open).await.unwrap();
    }
}

/// Lets the test write a response as it goes.
#[derive(Clone)]
pub struct Feed {
    sender: mpsc::UnboundedSender<Step>,
    receiver: Arc<Mutex<mpsc::UnboundedReceiver<Step>>>,
}

impl Default for Feed {
    fn default() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self { sender, receiver: Arc::new(Mutex::new(receiver)) }
    }
}

impl Feed {
    pub fn send(&self, chunk: impl Into<Vec<u8>>) {
        self.sender.send(Step::Send(chunk.into().into())).unwrap();
    }

    pub fn cut(&self) {
        self.sender.send(Step::Cut).unwrap();
    }
}

#[derive(Clone)]
#[must_use]
pub struct Reply {
    status: u16,
    headers: HeaderMap,
    before_head: Option<Step>,
    body: Script,
}

impl Reply {
    pub fn status(status: u16) -> Self {
        Self { status, headers: HeaderMap::new(), before_head: None, body: Script::default() }
    }

    pub fn text(body: impl Into<Vec<u8>>) -> Self {
        Self::status(200).body(body)
    }

    pub fn json(status: u16, body: impl Display) -> Self {
        Self::status(status).header("content-type", "application/json").body(body.to_string())
    }

    /// A 200 whose body the following steps write.
    pub fn stream(content_type: &str) -> Self {
        Self::status(200).header("content-type", content_type)
    }

    pub fn sse() -> Self {
        Self::stream("text/event-stream")
    }

    /// Never answers.
    pub fn hang() -> Self {
        Self::status(200).after(&Gate::default())
    }

    /// Drops the connection with no response.
    pub fn reset() -> Self {
        Self { before_head: Some(Step::Cut), ..Self::status(200) }
    }

    /// Holds the head back until `gate` opens.
    pub fn after(self, gate: &Gate) -> Self {
        Self { before_head: Some(Step::Wait(gate.clone())), ..self }
    }

    /// Holds the head back for `delay`.
    pub fn late(self, delay: Duration) -> Self {
        Self { before_head: Some(Step::Pause(delay)), ..self }
    }

    pub fn header(mut self, name: &str, value: impl Display) -> Self {
        self.headers.append(name.parse::<HeaderName>().unwrap(), value.to_string().parse().unwrap());
        self
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        self.header("content-length", body.len()).send(body)
    }

    pub fn send(self, chunk: impl Into<Vec<u8>>) -> Self {
        self.then(Step::Send(chunk.into().into()))
    }

    /// Sends each byte in a write of its own.
    pub fn bytewise(self, bytes: impl AsRef<[u8]>) -> Self {
        bytes.as_ref().iter().fold(self, |reply, byte| reply.send([*byte]))
    }

    /// Sends `chunk` once a [`TICK`], for at least `duration`.
    pub fn repeat(self, chunk: &str, duration: Duration) -> Self {
        let ticks = duration.as_millis() / TICK.as_millis();
        (0..ticks).fold(self, |reply, _| reply.send(chunk).then(Step::Pause(TICK)))
    }

    /// Sends `chunk` once a [`TICK`], for longer than any test waits.
    pub fn trickle(self, chunk: &str) -> Self {
        self.repeat(chunk, super::PATIENCE).stall()
    }

    pub fn pause(self, duration: Duration) -> Self {
        self.then(Step::Pause(duration))
    }

    pub fn wait(self, gate: &Gate) -> Self {
        self.then(Step::Wait(gate.clone()))
    }

    pub fn stall(self) -> Self {
        self.wait(&Gate::default())
    }

    pub fn feed(self, feed: &Feed) -> Self {
        self.then(Step::Feed(feed.clone()))
    }

    /// Breaks the connection in mid-body.
    pub fn cut(self) -> Self {
        self.then(Step::Cut)
    }

    pub fn trailer(self, name: &'static str, value: &'static str) -> Self {
        self.header("trailer", name).then(Step::Trailer(name, value))
    }

    /// Every byte of the scripted body.
    pub fn bytes(&self) -> Vec<u8> {
        let chunks = self.body.0.iter().map(|step| if let Step::Send(chunk) = step { &chunk[..] } else { &[] });
        chunks.collect::<Vec<_>>().concat()
    }

    fn then(mut self, step: Step) -> Self {
        self.body.push(step);
        self
    }

    /// `ended` opens when the response is over, whichever side ends it.
    pub(super) async fn play(self, ended: Gate) -> io::Result<Response<Body>> {
        let mut response = Response::builder().status(self.status).body(self.body.into_body(ended)).unwrap();
        *response.headers_mut() = self.headers;
        Script(self.before_head.into_iter().collect()).next_frame().await.transpose()?;
        Ok(response)
    }
}

#[derive(Clone)]
pub(super) enum Step {
    Send(Bytes),
    Trailer(&'static str, &'static str),
    Pause(Duration),
    Wait(Gate),
    Feed(Feed),
    Cut,
}

#[derive(Clone, Default)]
pub(super) struct Script(VecDeque<Step>);

impl Script {
    pub(super) fn push(&mut self, step: Step) {
        self.0.push_back(step);
    }

    pub(super) fn into_body(self, ended: Gate) -> Body {
        let empty = self.0.is_empty();
        let frames = stream::unfold(self, |mut script| async { Some((script.next_frame().await?, script)) });
        Body { frames: frames.boxed(), empty, ended }
    }

    async fn next_frame(&mut self) -> Option<io::Result<Frame<Bytes>>> {
        loop {
            // hyper flushes only when the body has nothing ready, so this keeps the steps apart on the wire.
            tokio::task::yield_now().await;
            match self.0.pop_front()? {
                Step::Send(chunk) => return Some(Ok(Frame::data(chunk))),
                Step::Trailer(name, value) => {
                    let trailer = (HeaderName::from_static(name), value.parse().unwrap());
                    return Some(Ok(Frame::trailers(HeaderMap::from_iter([trailer]))));
                }
                Step::Cut => return Some(Err(io::Error::other("cut by the script"))),
                Step::Pause(duration) => sleep(duration).await,
                Step::Wait(gate) => gate.opened().await,
                Step::Feed(feed) => {
                    let step = feed.receiver.lock().await.recv().await?;
                    self.0.push_front(Step::Feed(feed));
                    self.0.push_front(step);
                }
            }
        }
    }
}

pub(super) struct Body {
    frames: BoxStream<'static, io::Result<Frame<Bytes>>>,
    empty: bool,
    ended: Gate,
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.frames.poll_next_unpin(context)
    }

    fn is_end_stream(&self) -> bool {
        self.empty
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        self.ended.open();
    }
}
