//! The way out of the pod: its resolver, and any egress proxy.

use std::io;
use std::sync::Arc;

use http::{HeaderValue, Method};

use super::dns::Resolver;
use crate::config::{Dns, Egress, Origin};
use crate::http::{Connection, Http1, Length, Outbound, RequestHeader, Socket};

pub struct Network {
    pub(super) resolver: Resolver,
    pub(super) egress: Option<Egress>,
}

impl Network {
    pub fn new(dns: &Dns, egress: Option<&Egress>) -> Arc<Self> {
        Arc::new(Self { resolver: Resolver::new(dns), egress: egress.cloned() })
    }

    pub fn is(&self, dns: &Dns, egress: Option<&Egress>) -> bool {
        self.resolver.settings == *dns && self.egress.as_ref() == egress
    }

    pub(super) fn proxy_authorization(&self) -> Option<&HeaderValue> {
        self.egress.as_ref()?.authorization.as_ref()
    }

    /// Asks the egress proxy, over `socket`, for a tunnel to `origin`.
    pub(super) async fn tunnel(&self, socket: Socket, origin: &Origin) -> io::Result<Socket> {
        static PROXY_AUTHORIZATION: http::HeaderName = http::header::PROXY_AUTHORIZATION;
        fn no_answer<E>(_: E) -> io::Error {
            io::Error::other("the egress proxy did not answer CONNECT")
        }
        let (head, target) = (RequestHeader::build(Method::CONNECT, b"/", None).map_err(no_answer)?, origin.name());
        let edits = [(&PROXY_AUTHORIZATION, self.proxy_authorization())];
        let request = Outbound {
            head: &head,
            target: &target,
            host: target.as_bytes(),
            secure: false,
            forwarded: None,
            edits: &edits,
            length: Length::Absent,
        };
        let (mut sink, mut download) = Connection::Http1(Http1::new(socket)).send(&request).map_err(no_answer)?;
        sink.flush().await.map_err(no_answer)?;
        download.read_head().await.map_err(no_answer)?;
        match download.head().map_err(no_answer)?.status {
            status if status.is_success() => download.into_socket(sink).ok_or(()).map_err(no_answer),
            status => Err(io::Error::other(format!("the egress proxy answered CONNECT with {status}"))),
        }
    }
}
