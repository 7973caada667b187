//! Opens a connection whose contents cannot be seen. Its circuit judges only that it was made.

use bytes::Bytes;
use http::Response;

use crate::breaker::Event;
use crate::clock;
use crate::http::Socket;
use crate::policy::{Pending, Refused, report};
use crate::protocol::{Call, Dialect, Finding, Trouble};
use crate::upstream::{Client, Upstream};

/// A connection that was made under its upstream's circuit.
pub struct Dialled {
    call: Pending,
    socket: Socket,
}

/// `open` is a connection that has been made already.
pub async fn dial(upstream: &Upstream, client: &Client, open: Option<Socket>) -> Result<Dialled, Box<Response<Bytes>>> {
    let mut call = Pending::new(Call::plain(false), Dialect::Http, &upstream.config, clock::now());
    let reply =
        |call: &Pending, trouble| Box::new(call.problem(trouble, &upstream.circuits.own).response(Dialect::Http));
    if let Err(refusal) = call.admit(&upstream.circuits, None, clock::now()) {
        let refused = Refused::from(refusal);
        report::log_refusal(&refused);
        return Err(reply(&call, refused.trouble));
    }
    if let Some(socket) = open {
        return Ok(Dialled { call, socket });
    }
    match client.open(call.settings.timeouts.connect).await {
        Ok(socket) => Ok(Dialled { call, socket }),
        Err(error) => {
            error.log(&upstream.config.name);
            call.settle_without_request(Finding::Unreachable(error.reason(), error.summary()), clock::now());
            Err(reply(&call, Trouble::Unreachable))
        }
    }
}

impl Dialled {
    pub fn into_opaque(mut self) -> Socket {
        self.call.settle_without_request(Finding::Answered, clock::now());
        self.call.count(Event::OpaqueTunnel);
        self.socket
    }

    /// Leaves the circuit's counts alone, since the calls inside may be judged one by one.
    pub fn into_unjudged(self) -> Socket {
        self.socket
    }
}
