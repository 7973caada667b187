//! Tells what a connection speaks, and to which host, without consuming a byte.

use std::time::Duration;

use crate::http::Socket;

/// How long the rest of an opening may take, once it has begun.
const REST_WITHIN: Duration = Duration::from_secs(2);
const MAX_OPENING: usize = 64 << 10;
const METHODS: [&str; 8] = ["GET ", "POST ", "PUT ", "DELETE ", "PATCH ", "HEAD ", "OPTIONS ", "TRACE "];

#[derive(Debug, PartialEq)]
pub enum Opening {
    Tls { server_name: Option<String> },
    Http1 { authority: Option<String> },
    Http2,
    Other,
}

/// Call it once the first bytes have been peeked.
pub async fn sniff(socket: &mut Socket) -> Opening {
    let reading = async {
        loop {
            if let Some(opening) = classify(socket.peeked()) {
                return Some(opening);
            }
            socket.peek_more().await.ok().filter(|bytes| bytes.len() < MAX_OPENING)?;
        }
    };
    tokio::time::timeout(REST_WITHIN, reading).await.ok().flatten().unwrap_or(Opening::Other)
}

/// `None` if it takes more bytes to tell.
pub fn classify(bytes: &[u8]) -> Option<Opening> {
    let may_begin = |start: &[u8]| bytes.iter().zip(start).all(|(given, wanted)| given == wanted);
    const PREFACE: &[u8] = b"PRI * HTTP/2.0";
    if may_begin(&[0x16, 0x03]) {
        client_hello(bytes)
    } else if METHODS.iter().any(|method| may_begin(method.as_bytes())) {
        request_head(bytes)
    } else if may_begin(PREFACE) {
        bytes.starts_with(PREFACE).then_some(Opening::Http2)
    } else {
        Some(Opening::Other)
    }
}

fn client_hello(mut bytes: &[u8]) -> Option<Opening> {
    let mut acceptor = rustls::server::Acceptor::default();
    while !bytes.is_empty() {
        let hello = acceptor.read_tls(&mut bytes).ok().and_then(|_| acceptor.accept().ok());
        match hello {
            None => return Some(Opening::Tls { server_name: None }),
            Some(Some(hello)) => {
                return Some(Opening::Tls { server_name: hello.client_hello().server_name().map(str::to_owned) });
            }
            Some(None) => {}
        }
    }
    None
}

fn request_head(bytes: &[u8]) -> Option<Opening> {
    let mut headers = vec![httparse::EMPTY_HEADER; 256];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(bytes) {
        Ok(httparse::Status::Partial) => None,
        // A request in absolute form is meant for some other proxy.
        Ok(_) if request.path.is_some_and(|path| path.starts_with('/')) => {
            let host = request.headers.iter().find(|header| header.name.eq_ignore_ascii_case("host"));
            Some(Opening::Http1 { authority: host.and_then(|host| String::from_utf8(host.value.into()).ok()) })
        }
        _ => Some(Opening::Other),
    }
}
