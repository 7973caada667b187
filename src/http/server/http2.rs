//! Serves an HTTP/2 connection, with a task for each request.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use pingora_core::protocols::http::{authority, v2};
use tokio::time::{sleep, timeout};

use super::{Service, malformed};
use crate::http::{Caller, Drain, Error, MAX_HEAD, Reply, RequestBody, Socket, http2};

pub async fn serve<S: Service>(socket: &mut Socket, service: Arc<S>, drain: &Arc<Drain>) -> Result<(), Error> {
    let mut options = v2::server::default_h2_options();
    options.max_header_list_size(MAX_HEAD as u32).max_concurrent_streams(1000);
    options.initial_window_size(http2::STREAM_WINDOW).initial_connection_window_size(http2::CONNECTION_WINDOW);
    let mut connection = timeout(S::IDLE, options.handshake::<_, Bytes>(socket)).await??;
    let mut sent_go_away = false;
    loop {
        tokio::select! {
            accepted = connection.accept() => {
                let Some((request, respond)) = accepted.transpose()? else { return Ok(()) };
                let (head, stream) = request.into_parts();
                let body = RequestBody::http2(stream, &head.headers);
                let caller = Caller { head: head.into(), body, reply: Reply::http2(respond, drain.clone()) };
                tokio::spawn(answer(caller, service.clone()));
                continue;
            }
            () = drain.stopped_accepting(), if !sent_go_away => {}
            () = sleep(S::IDLE) => {
                if connection.has_streams() {
                    continue;
                } else if sent_go_away {
                    return Ok(());
                }
            }
        }
        // GOAWAY comes before the close, since a request may be on its way.
        connection.graceful_shutdown();
        sent_go_away = true;
    }
}

async fn answer(mut caller: Caller, service: Arc<impl Service>) {
    caller.reply.prepare(&caller.head, true);
    if authority::validate_request_authority(&caller.head).is_ok() {
        service.call(&mut caller).await;
    } else {
        tracing::debug!(status = 400, error = "its host is missing or ambiguous", "cannot read a caller's request");
        caller.reply.send(malformed(StatusCode::BAD_REQUEST)).await;
    }
    if !caller.reply.is_finished() {
        caller.reply.abort();
    }
}
