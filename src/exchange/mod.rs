//! The life of a call, from top to bottom: [`read`] it, and then [`run`] an attempt, which admits
//! it, chooses its endpoint, sends it and relays the answer, or concludes it if any of that fails.
//!
//! `routing` has found its upstream before this. With retries or a fallback, `recovery` calls [`run`]
//! several times. What an answer means in its protocol is asked of an [`Adapter`](crate::adapter::Adapter).
//!
//! A future is as large as its largest branch, and every connection holds one. So branches that few calls
//! take are in `Box::pin`, here and throughout the data path.

mod admit;
mod attempt;
mod balance;
mod conclude;
pub mod decompress;
mod downstream;
mod error;
mod gathered;
mod held;
mod hold;
mod in_flight;
mod limits;
mod payload;
mod relay;
mod send;
#[cfg(test)]
mod tests;
mod upload;

use std::pin::pin;

pub use attempt::{Attempt, AttemptEnd, Context};
pub use downstream::Downstream;
pub use held::Held;
pub use hold::{Hold, Terms};
pub use payload::Payload;

use self::error::Error;
use self::in_flight::InFlight;
use self::upload::Progress;
use crate::adapter;
use crate::config::Limits;
use crate::http::{Caller, RequestBody, Socket};
use crate::protocol::{self, Buffering, Description};
use crate::routing::Route;

/// Reads as much of the body as it takes to say which calls a request makes.
pub async fn read(
    caller: &mut Caller,
    route: &Route<'_>,
    limits: &Limits,
) -> Result<(Payload, Description), crate::http::Error> {
    let Caller { head, body, reply } = caller;
    let upstream = &route.upstream.config;
    let may_be_sent_again = upstream.recovers && body.length.known().is_some_and(|length| length > 0);
    let buffering = if may_be_sent_again {
        Buffering::Whole
    } else {
        protocol::buffering(head, route.path(), body.length, upstream.protocol)
    };

    let mut payload = Payload::unread(body, limits);
    if buffering != Buffering::Nothing {
        reply.send_continue().await?;
        payload.read(body, buffering, &head.headers).await?;
    }
    let description = route.describe(head, payload.body());
    if buffering == Buffering::Nothing && upstream.own.rules.early_probes && !reply.owes_continue() {
        payload.read_if_small(body).await?;
    }
    Ok((payload, description))
}

/// One attempt. It ends with a verdict on every call, and any reply has gone to `downstream`.
pub async fn run(
    attempt: &Attempt<'_>,
    payload: &mut Payload,
    body: &mut RequestBody,
    mut downstream: Downstream<'_>,
) -> AttemptEnd {
    let mut adapter = adapter::for_request(attempt.context.sessions, attempt.route, attempt.head, attempt.description);

    // Limits and circuits let the calls through, or the proxy answers at once.
    let calls = match admit::admit(attempt, &mut *adapter, payload, body, &mut downstream).await {
        Ok(calls) => calls,
        Err(rejection) => return Box::pin(conclude::rejected(attempt, rejection, &mut *adapter, downstream)).await,
    };

    // From here on, waiting for the upstream or the caller is under the calls' deadlines.
    let progress = Progress::default();
    let mut flight = InFlight::new(calls, adapter, downstream, payload, &progress, attempt.context.drain);
    let forwarded = forward(attempt, &mut flight, body).await;

    // An answer has given its calls their verdicts on the way. Any other end has yet to.
    let end = match forwarded {
        Ok(upgraded) => AttemptEnd { summary: flight.into_summary(), upgraded, caller_left: false },
        Err(error) => Box::pin(conclude::failed(attempt, error, flight)).await,
    };
    // A verdict may have left the upstream with no endpoint, or given it one back.
    balance::follow_endpoints(attempt);
    end
}

/// Gives the upstream's connection if it has switched protocols.
async fn forward(
    attempt: &Attempt<'_>,
    flight: &mut InFlight<'_>,
    body: &mut RequestBody,
) -> Result<Option<Socket>, Error> {
    // Which of the upstream's servers takes the request.
    let mut destination = balance::choose(attempt, flight).await?;

    // The request goes out, and the head of the answer comes back.
    let mut sent = send::send(attempt, &mut destination, flight, body).await?;
    destination.learn_from(attempt, sent.download.head()).await;

    // The answer comes down, while any rest of the body goes up.
    let relayed = sent.upload.alongside(body, pin!(relay::relay(attempt, &mut sent.download, flight))).await;

    // The connection goes back to its pool, if it is fit for another call.
    let upgraded = sent.finish(destination.client(attempt), &relayed, &flight.calls).await;
    relayed.map(|()| upgraded)
}
