//! Serves one connection, in whichever version of HTTP it begins.

mod absolute_form;
mod framing;
mod http1;
mod http2;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Response, StatusCode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::reader::Record;
use super::{Caller, Drain, Socket, refusal};

/// How long to go on reading what a caller sends after its answer. Closing on unread bytes
/// resets the connection, and the caller may then lose the answer.
const LINGER: Duration = Duration::from_secs(30);
const LINGER_PAUSE: Duration = Duration::from_secs(2);
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0";

pub trait Service: Send + Sync + 'static {
    /// How long a connection may take over its next request's head.
    const IDLE: Duration = Duration::from_secs(75);

    fn call(&self, caller: &mut Caller) -> impl Future<Output = ()> + Send;
}

pub async fn serve<S: Service>(mut socket: Socket, service: Arc<S>, drain: Arc<Drain>) {
    while socket.peeked().len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(socket.peeked()) {
        let Ok(Ok(_)) = timeout(S::IDLE, socket.peek_more()).await else { return };
    }
    if !socket.peeked().starts_with(HTTP2_PREFACE) {
        return http1::serve(socket, &*service, drain).await;
    }
    if let Err(error) = Box::pin(http2::serve(&mut socket, service, &drain)).await {
        tracing::debug!(%error, "a caller's HTTP/2 connection failed");
    }
    // An HTTP/2 caller goes on sending window updates while it reads the last answers.
    let mut busy = drain.busy();
    busy.set(drain.is_draining());
    Box::pin(close(socket, true)).await;
}

fn malformed(status: StatusCode) -> Response<Bytes> {
    refusal(status, "bad_request", "The request is malformed, ambiguously framed or too large")
}

async fn close(Socket { mut reader, mut writer }: Socket, lingers: bool) {
    reader.record(Record::Nothing);
    let closing = async {
        let _ = writer.shutdown().await;
        if !lingers {
            return;
        }
        let mut discarded = Vec::with_capacity(16 << 10);
        while let Ok(Ok(1..)) = timeout(LINGER_PAUSE, reader.read_buf(&mut discarded)).await {
            discarded.clear();
        }
    };
    let _ = timeout(LINGER, closing).await;
}
