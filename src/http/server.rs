//! Serves one connection, in HTTP/1.1 or HTTP/2, a request at a time.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, StatusCode, header};
use pingora_core::protocols::http::v1::server::HttpSession;
use pingora_core::protocols::http::{authority, v2};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::caller::{Source, blank_head};
use super::headers::number;
use super::socket::{Keep, MAX_HEAD, Reader};
use super::{Caller, Drain, Length, Reply, RequestBody, Socket};

/// How long to go on reading what a caller sends after its answer. Closing on unread bytes
/// resets the connection, and the caller may then lose the answer.
const LINGER: Duration = Duration::from_secs(30);
const LINGER_PAUSE: Duration = Duration::from_secs(2);

pub trait Service: Send + Sync + 'static {
    /// How long a connection may take over its next request's head.
    const IDLE: Duration = Duration::from_secs(75);

    fn call(&self, caller: &mut Caller) -> impl Future<Output = ()> + Send;
}

pub async fn serve<S: Service>(mut socket: Socket, service: Arc<S>, drain: Arc<Drain>) {
    const PREFACE: &[u8] = b"PRI * HTTP/2.0";
    while socket.peeked().len() < PREFACE.len() && PREFACE.starts_with(socket.peeked()) {
        let Ok(Ok(_)) = timeout(S::IDLE, socket.peek_more()).await else { return };
    }
    if socket.peeked().starts_with(PREFACE) {
        Box::pin(http2(&mut socket, service, &drain)).await;
        // An HTTP/2 caller goes on sending window updates while it reads the last answers.
        let _busy = drain.is_draining().then(|| drain.busy());
        Box::pin(close(socket, true)).await;
    } else {
        http1(socket, &*service, drain).await;
    }
}

async fn http1<S: Service>(socket: Socket, service: &S, drain: Arc<Drain>) -> Option<()> {
    let (mut reader, mut reply) = (socket.reader, Reply::http1(socket.writer, drain));
    loop {
        reader.start_head();
        let mut session = Box::new(HttpSession::new(reader));
        session.set_read_timeout(None);
        session.set_pipelining_enabled(true);
        let read = timeout(S::IDLE, pin!(session.read_request())).await.ok()?.transpose()?;
        let head_size = read.ok().filter(|size| *size <= MAX_HEAD && is_as_sent(&session));
        let Some((head_size, length)) = head_size.and_then(|size| Some((size, plain_framing(&session)?))) else {
            let mended = Reader::of(session.stream())?.with_host_of_url();
            reader = Reader::back_from(session.into_inner())?;
            let Some(mended) = mended else { return Box::pin(refuse(reader, reply)).await };
            reader.unread(mended.into());
            continue;
        };
        // Chunks after a CONNECT are never read as its body, so nothing after a refusal can be trusted.
        let is_unframed = length == Length::Unknown && session.req_header().method == Method::CONNECT;
        reply.prepare(session.req_header(), session.will_keepalive() && !is_unframed);
        let (head, body) = RequestBody::http1(session, head_size, length)?;
        let mut caller = Caller { head, body, reply };
        service.call(&mut caller).await;
        if !caller.reply.is_finished() {
            caller.reply.abort();
            return None;
        }

        let Caller { mut body, .. } = caller;
        reply = caller.reply;
        if reply.keep_alive && !body.is_done() {
            let discard = async { while let Ok(Ok(Some(_))) = timeout(LINGER_PAUSE, body.next()).await {} };
            Box::pin(timeout(LINGER, discard)).await.ok()?;
            reply.keep_alive = body.is_done();
        }
        let unread = !body.is_done();
        reader = match body.source {
            Source::Sized(body) => body.reader,
            Source::Chunked(session) if reply.keep_alive => {
                let (stream, pipelined) = Box::pin(session.reuse()).await.ok()??.into_parts();
                let mut reader = Reader::back_from(stream)?;
                reader.unread(pipelined.unwrap_or_default().freeze());
                reader
            }
            Source::Chunked(session) => Reader::back_from(session.into_inner())?,
            Source::Http2(_) | Source::Taken => return None,
        };
        if !reply.keep_alive {
            return Box::pin(close(reply.into_socket(reader)?, unread)).await;
        }
    }
}

/// Pingora escapes an illegal request line, after which the head's length is not where the body begins.
fn is_as_sent(session: &HttpSession) -> bool {
    Reader::of(session.stream()).is_some_and(|reader| reader.began_with(&session.get_headers_raw_bytes()))
}

/// Pingora repairs some framing that two servers could read differently. Refusing is safer.
fn plain_framing(session: &HttpSession) -> Option<Length> {
    let headers = &session.req_header().headers;
    let mut lengths = headers.get_all(header::CONTENT_LENGTH).iter();
    let mut codings = headers.get_all(header::TRANSFER_ENCODING).iter();
    let sent_length = || {
        let is_length = |line: &[u8]| line.get(..15).is_some_and(|name| name.eq_ignore_ascii_case(b"content-length:"));
        session.get_headers_raw_bytes().split(|byte| *byte == b'\n').any(is_length)
    };
    match (codings.next(), lengths.next()) {
        (Some(coding), _) => {
            let is_plain = coding.as_bytes().eq_ignore_ascii_case(b"chunked") && codings.next().is_none();
            (is_plain && !sent_length()).then_some(Length::Unknown)
        }
        (None, Some(length)) => number(length.as_bytes()).filter(|_| lengths.next().is_none()).map(Length::Known),
        (None, None) => Some(Length::Absent),
    }
}

async fn refuse(reader: Box<Reader>, mut reply: Reply) -> Option<()> {
    let status = match reader.taped() {
        0 => return None,
        1..=MAX_HEAD => StatusCode::BAD_REQUEST,
        _ => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
    };
    reply.prepare(&blank_head(), false);
    reply.send(malformed(status)).await;
    close(reply.into_socket(reader)?, true).await
}

fn malformed(status: StatusCode) -> http::Response<Bytes> {
    crate::protocol::refusal(status, "bad_request", "The request is malformed, ambiguously framed or too large")
}

async fn close(Socket { mut reader, mut writer }: Socket, linger: bool) -> Option<()> {
    reader.keep(Keep::Nothing);
    let closing = async {
        let _ = writer.shutdown().await;
        let mut scrap = Vec::with_capacity(if linger { 16 << 10 } else { 0 });
        while linger && matches!(timeout(LINGER_PAUSE, reader.read_buf(&mut scrap)).await, Ok(Ok(1..))) {
            scrap.clear();
        }
    };
    timeout(LINGER, closing).await.ok()
}

async fn http2<S: Service>(socket: &mut Socket, service: Arc<S>, drain: &Arc<Drain>) -> Option<()> {
    let mut options = v2::server::default_h2_options();
    options.max_header_list_size(MAX_HEAD as u32).max_concurrent_streams(1000);
    options.initial_window_size(super::STREAM_WINDOW).initial_connection_window_size(super::CONNECTION_WINDOW);
    let mut connection = timeout(S::IDLE, options.handshake::<_, Bytes>(socket)).await.ok()?.ok()?;
    let mut open = true;
    loop {
        let (request, respond) = tokio::select! {
            accepted = connection.accept() => accepted?.ok()?,
            () = drain.stopped_accepting(), if open => {
                connection.graceful_shutdown();
                open = false;
                continue;
            }
            () = tokio::time::sleep(S::IDLE) => {
                if !connection.has_streams() {
                    // GOAWAY first, since a request may be on its way.
                    std::mem::take(&mut open).then(|| connection.graceful_shutdown())?;
                }
                continue;
            }
        };
        let (head, stream) = request.into_parts();
        let body = RequestBody::http2(stream, &head.headers);
        let mut caller = Caller { head: head.into(), body, reply: Reply::http2(respond, drain.clone()) };
        caller.reply.prepare(&caller.head, true);
        let service = service.clone();
        tokio::spawn(async move {
            match authority::validate_request_authority(&caller.head) {
                Ok(()) => service.call(&mut caller).await,
                Err(_) => caller.reply.send(malformed(StatusCode::BAD_REQUEST)).await,
            }
            if !caller.reply.is_finished() {
                caller.reply.abort();
            }
        });
    }
}
