//! Serves one connection, in HTTP/1.1 or HTTP/2, a request at a time.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, StatusCode, header};
use pingora_core::protocols::http::v1::server::HttpSession;
use pingora_core::protocols::http::{authority, v2};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::caller::{Source, upgrade};
use super::sized::{self, SizedBody};
use super::socket::{Keep, MAX_HEAD, Reader};
use super::{Caller, Drain, HeadersExt, Reply, RequestBody, RequestHeader, Sink, Socket};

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
        Box::pin(http2(socket, service, drain)).await;
    } else {
        http1(socket, &*service, drain).await;
    }
}

async fn http1<S: Service>(socket: Socket, service: &S, drain: Arc<Drain>) -> Option<()> {
    let (mut reader, mut reply) = (socket.reader, Reply::http1(socket.writer, drain));
    // Stands in a session for the head that is taken out of it.
    let mut spare = RequestHeader::build_no_case(Method::GET, b"/", Some(0)).ok()?;
    loop {
        reader.start_head();
        let mut session = HttpSession::new(reader);
        session.set_read_timeout(None);
        session.set_pipelining_enabled(true);
        let head = match timeout(S::IDLE, session.read_request()).await.ok()? {
            Ok(None) => return None,
            Ok(Some(head)) if head <= MAX_HEAD && is_as_sent(&session) && is_plainly_framed(&session) => head,
            _ => match Reader::of(session.stream())?.with_host_of_url() {
                Some(mended) => {
                    reader = Reader::back_from(session.into_inner())?;
                    reader.unread(&mended);
                    continue;
                }
                None => return refuse(session, reply, &spare).await,
            },
        };
        // The session learns the body's framing from the head, so it must do that first.
        session.is_body_done();
        let keep = keep(session.req_header());
        Reader::of(session.stream())?.keep(keep);
        reply.prepare(session.req_header(), session.will_keepalive());
        let request = std::mem::replace(session.req_header_mut(), spare);

        let source =
            match request.headers.content_length().filter(|length| *length >= sized::FROM && keep == Keep::Nothing) {
                Some(left) => {
                    let mut reader = Reader::back_from(session.into_inner())?;
                    reader.rewind_to(head);
                    Source::Sized(SizedBody { reader, left })
                }
                None => Source::Http1 { session, head },
            };
        let mut caller = Caller { body: RequestBody::new(source, &request.headers), head: request, reply };
        service.call(&mut caller).await;
        if !caller.reply.is_finished() {
            caller.reply.abort();
            return None;
        }

        let Caller { head: request, mut body, .. } = caller;
        reply = caller.reply;
        if reply.keep_alive && !body.is_done() {
            let discard = async { while let Ok(Ok(Some(_))) = timeout(LINGER_PAUSE, body.next()).await {} };
            timeout(LINGER, discard).await.ok()?;
            body.is_done().then_some(())?;
        }
        let unread = !body.is_done();
        (reader, spare) = match body.source {
            Source::Sized(body) => (body.reader, request),
            Source::Http1 { mut session, .. } if reply.keep_alive => {
                let spare = std::mem::replace(session.req_header_mut(), request);
                let (stream, pipelined) = session.reuse().await.ok()??.into_parts();
                let mut reader = Reader::back_from(stream)?;
                pipelined.inspect(|bytes| reader.unread(bytes));
                (reader, spare)
            }
            Source::Http1 { session, .. } => (Reader::back_from(session.into_inner())?, request),
            Source::Http2(_) | Source::Taken => return None,
        };
        if !reply.keep_alive {
            return close(reader, reply, unread).await;
        }
    }
}

fn keep(head: &RequestHeader) -> Keep {
    match () {
        () if head.method == Method::CONNECT || upgrade(head).is_some() => Keep::Head,
        () if head.headers.contains_key(header::TRANSFER_ENCODING) => Keep::Tail,
        () => Keep::Nothing,
    }
}

/// Pingora escapes an illegal request line, after which the head's length is not where the body begins.
fn is_as_sent(session: &HttpSession) -> bool {
    Reader::of(session.stream()).is_some_and(|reader| reader.began_with(&session.get_headers_raw_bytes()))
}

/// Pingora repairs some framing that two servers could read differently. Refusing is safer.
fn is_plainly_framed(session: &HttpSession) -> bool {
    let headers = &session.req_header().headers;
    let mut lengths = headers.get_all(header::CONTENT_LENGTH).iter();
    let mut codings = headers.get_all(header::TRANSFER_ENCODING).iter();
    let sent_length = || {
        let is_length = |line: &[u8]| line.get(..15).is_some_and(|name| name.eq_ignore_ascii_case(b"content-length:"));
        session.get_headers_raw_bytes().split(|byte| *byte == b'\n').any(is_length)
    };
    match (codings.next(), lengths.next()) {
        (Some(coding), _) => {
            coding.as_bytes().eq_ignore_ascii_case(b"chunked") && codings.next().is_none() && !sent_length()
        }
        (None, Some(length)) => length.as_bytes().iter().all(u8::is_ascii_digit) && lengths.next().is_none(),
        (None, None) => true,
    }
}

async fn refuse(session: HttpSession, mut reply: Reply, request: &RequestHeader) -> Option<()> {
    let status = match Reader::of(session.stream())?.taped() {
        0 => return None,
        1..=MAX_HEAD => StatusCode::BAD_REQUEST,
        _ => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
    };
    reply.prepare(request, false);
    reply.send(malformed(status)).await;
    close(Reader::back_from(session.into_inner())?, reply, true).await
}

fn malformed(status: StatusCode) -> http::Response<Bytes> {
    crate::protocol::refusal(status, "bad_request", "The request is malformed, ambiguously framed or too large")
}

async fn close(mut reader: Box<Reader>, reply: Reply, linger: bool) -> Option<()> {
    let Sink::Http1(mut output) = reply.sink else { return None };
    reader.keep(Keep::Nothing);
    let closing = async {
        let _ = output.writer.shutdown().await;
        let mut scrap = Vec::with_capacity(if linger { 16 << 10 } else { 0 });
        while linger && matches!(timeout(LINGER_PAUSE, reader.read_buf(&mut scrap)).await, Ok(Ok(1..))) {
            scrap.clear();
        }
    };
    timeout(LINGER, closing).await.ok()
}

async fn http2<S: Service>(socket: Socket, service: Arc<S>, drain: Arc<Drain>) -> Option<()> {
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
                connection.has_streams().then_some(())?;
                continue;
            }
        };
        let (head, stream) = request.into_parts();
        let body = RequestBody::new(Source::Http2(stream), &head.headers);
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
