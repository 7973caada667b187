//! Serves an HTTP/1.1 connection, one request after another.

use std::pin::pin;
use std::sync::Arc;

use http::{Method, StatusCode};
use pingora_core::protocols::http::v1::server::HttpSession;
use pingora_timeout::tokio_timeout;
use tokio::time::timeout;

use super::{LINGER, LINGER_PAUSE, Service, absolute_form, close, framing, malformed};
use crate::http::reader::Reader;
use crate::http::request_body::blank_head;
use crate::http::{Caller, Drain, Error, Length, MAX_HEAD, Reply, RequestBody, Socket};

pub async fn serve<S: Service>(socket: Socket, service: &S, drain: Arc<Drain>) {
    let mut reader = socket.reader;
    let mut reply = Reply::http1(socket.writer, drain);
    loop {
        reader.start_head();
        let mut session = Box::new(HttpSession::new(reader));
        let read = tokio_timeout(S::IDLE, pin!(read_head(&mut session))).await;
        let (head_size, length) = match read {
            Ok(Ok(Some(framing))) => framing,
            Ok(Ok(None)) | Err(_) => return,
            Ok(Err(error)) => {
                reader = Reader::back_from(session.into_inner());
                let Some(mended) = reader.with_recorded(absolute_form::with_host_of_url) else {
                    return Box::pin(refuse(reader, reply, error)).await;
                };
                reader.put_back(mended.into());
                continue;
            }
        };
        // Chunks after a CONNECT are never read as its body, so nothing after a refusal can be trusted.
        let is_unframed = length == Length::Unknown && session.req_header().method == Method::CONNECT;
        reply.prepare(session.req_header(), session.will_keepalive() && !is_unframed);
        let (head, body) = RequestBody::http1(session, head_size, length);

        let mut caller = Caller { head, body, reply };
        service.call(&mut caller).await;
        if !caller.reply.is_finished() {
            return caller.reply.abort();
        }

        let mut body = caller.body;
        reply = caller.reply;
        // Tokio's own timeout, since Pingora's does not fire while there is always more to read.
        if reply.keep_alive && !body.is_done() && Box::pin(timeout(LINGER, discard(&mut body))).await.is_err() {
            return;
        }
        let is_read = body.is_done();
        let goes_on = reply.keep_alive && is_read;
        let Some(freed) = body.into_reader(goes_on).await else { return };
        reader = freed;
        if !goes_on {
            let Some(writer) = reply.take_writer() else { return };
            return Box::pin(close(Socket { reader, writer }, !is_read)).await;
        }
    }
}

/// The head's size and the body's length, or `None` if the caller has closed the connection.
async fn read_head(session: &mut HttpSession) -> Result<Option<(usize, Length)>, Error> {
    session.set_read_timeout(None);
    session.set_pipelining_enabled(true);
    let Some(head_size) = session.read_request().await? else { return Ok(None) };
    Ok(Some((head_size, framing::check(session, head_size)?)))
}

async fn discard(body: &mut RequestBody) {
    while let Ok(Ok(Some(_))) = timeout(LINGER_PAUSE, body.next()).await {}
}

async fn refuse(reader: Box<Reader>, mut reply: Reply, error: Error) {
    let status = match reader.recorded_size() {
        0 => return,
        1..=MAX_HEAD => StatusCode::BAD_REQUEST,
        _ => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
    };
    tracing::debug!(status = status.as_u16(), %error, "cannot read a caller's request");
    reply.prepare(&blank_head(), false);
    reply.send(malformed(status)).await;
    if let Some(writer) = reply.take_writer() {
        close(Socket { reader, writer }, true).await;
    }
}
