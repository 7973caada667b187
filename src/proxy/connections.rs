//! Whole connections, from CONNECT or from the firewall: each is looked into if it leads to an
//! upstream that allows it, and is an opaque tunnel otherwise.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Response, StatusCode, Version};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use super::ingress::{Front, Inside, log_access};
use super::pending::Pending;
use super::{Proxy, Upstream, admit, tunnel};
use crate::breaker::Event;
use crate::capture::{Opening, original_destination, sniff};
use crate::clock;
use crate::config::{Origin, Unmatched};
use crate::http::{Caller, Socket, serve};
use crate::log::Throttle;
use crate::policy::report;
use crate::protocol::{Call, Dialect, Finding, Trouble, refusal};
use crate::upstream::Client;

/// A caller that has said nothing by now may be waiting for its server to speak first.
const CALLER_FIRST: Duration = Duration::from_millis(25);
/// How long a connection that leads nowhere yet may stay silent, or take over its handshake.
const SILENCE: Duration = Duration::from_secs(30);
/// How long a connection that can only be denied may take to ask for its 403.
const DENIED_SILENCE: Duration = Duration::from_secs(1);

type Refused = Box<Response<Bytes>>;

enum Plan {
    /// The app tunnels to the proxy listener itself.
    ByName,
    /// With a connection to a guarded host, in case what follows is not HTTP.
    Look(Origin, Option<Socket>),
    Splice(Socket),
}

impl Proxy {
    /// Boxed, since what is inside a tunnel is served by the code that called this.
    pub(super) fn connect<'a>(self: &'a Arc<Self>, caller: &'a mut Caller) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let (started, busy) = (clock::now(), self.drain.busy());
            let plan = match self.plan(caller).await {
                Ok(plan) => caller.accept_tunnel().await.map(|socket| (plan, socket)),
                Err(refusal) => {
                    caller.reply.send(*refusal).await;
                    None
                }
            };
            log_access(caller, "", started);
            drop(busy);
            match plan {
                Some((Plan::ByName, socket)) => {
                    serve(socket, Arc::new(Front { proxy: self.clone(), is_tunnel: true }), self.drain.clone()).await
                }
                Some((Plan::Splice(upstream), socket)) => tunnel::splice(socket, upstream, &self.drain, true).await,
                Some((Plan::Look(origin, mut early), mut socket)) => {
                    if let Some(opening) = first_words(&mut socket, speaks(early.as_mut())).await {
                        self.enter(socket, &opening, origin, None, early).await;
                    }
                }
                None => {}
            }
        })
    }

    /// An opaque tunnel is opened before CONNECT is answered, so that a failure has a status.
    async fn plan(&self, caller: &Caller) -> Result<Plan, Refused> {
        let target = str::from_utf8(caller.head.raw_path()).ok().filter(|_| caller.head.version != Version::HTTP_2);
        let origin = target.and_then(|target| Origin::of(target, false, 0)).filter(|origin| origin.port != 0);
        let origin = origin
            .ok_or_else(|| refusal(StatusCode::BAD_REQUEST, "bad_request", "Expected CONNECT host:port in HTTP/1.1"))?;
        let table = self.table();
        let stranger;
        let upstream = match table.hosts.find(&origin, "") {
            _ if self.is_own(&origin) => return Ok(Plan::ByName),
            Some(known) if self.intercepts(known) || !known.config.url.origin.secure => {
                return Ok(Plan::Look(origin, None));
            }
            Some(known) if origin.port == 80 && known.config.url.origin.port != 80 => {
                return Ok(Plan::Look(origin, None));
            }
            Some(known) => known,
            None => {
                stranger = self.admit_stranger(&table, &origin, false).map(|()| table.stranger(&origin))?;
                &stranger.upstream
            }
        };
        let (call, socket) = dial(upstream, &upstream.client, None).await?;
        let is_guarded = table.config.unmatched == Some(Unmatched::Guard) && upstream.config.places.is_empty();
        Ok(if is_guarded { Plan::Look(origin, Some(socket)) } else { Plan::Splice(opaque((call, socket))) })
    }

    /// Serves a connection that the firewall redirected.
    pub async fn captured(self: Arc<Self>, stream: TcpStream) -> Option<()> {
        static LOOPS: Throttle = Throttle::new(1);
        let Some(address) = original_destination(&stream) else {
            LOOPS.pass().inspect(|suppressed| {
                tracing::warn!(suppressed, "refused a direct connection to the transparent listener")
            });
            return None;
        };
        let (mut socket, table) = (Socket::tcp(stream), self.table());
        let by_address = Origin::of(&address.to_string(), false, 0)?;
        let dialled = Arc::new(Client::dialled(&by_address, table.network.clone()));
        let passes = table.config.unmatched.is_none_or(|unmatched| unmatched == Unmatched::Pass);
        let (is_shared_port, mut early) = (table.hosts.uses_port(address.port()), None);
        let mut server = async || {
            if table.config.unmatched == Some(Unmatched::Deny) {
                sleep(if is_shared_port { SILENCE } else { DENIED_SILENCE }).await;
                return None;
            }
            sleep(CALLER_FIRST).await;
            speaks(Some(early.insert(dialled.open(Instant::now() + SILENCE).await.ok()?))).await
        };
        let opening =
            if passes && !is_shared_port { Opening::Other } else { first_words(&mut socket, server()).await? };
        let origin = claimed(&opening, address)
            .filter(|named| table.hosts.find(named, "").is_some() || table.hosts.find(&by_address, "").is_none());
        drop(table);
        self.enter(socket, &opening, origin.unwrap_or(by_address), Some(dialled), early).await
    }

    /// `early` is a connection to the dialled address that is open already.
    async fn enter(
        self: &Arc<Self>,
        socket: Socket,
        opening: &Opening,
        origin: Origin,
        dialled: Option<Arc<Client>>,
        early: Option<Socket>,
    ) -> Option<()> {
        let table = self.table();
        let known = table.hosts.find(&origin, "").cloned();
        let inspects = known.is_some() || table.config.unmatched.is_some_and(|unmatched| unmatched != Unmatched::Pass);
        let (socket, secure) = match (opening, &known, &self.authority) {
            (Opening::Tls { .. }, Some(known), Some(authority)) if known.config.intercept => {
                let acceptor = authority.acceptor(origin.host.trim_end_matches('.')).ok()?;
                let handshake = timeout(SILENCE, acceptor.accept(socket)).await.ok()?;
                (Socket::layered(handshake.inspect_err(|error| log_distrust(known, error)).ok()?), true)
            }
            (Opening::Http1 { .. }, ..) if inspects => (socket, false),
            // Its host is known only call by call.
            (Opening::Http2, ..) => (socket, false),
            _ => {
                let stranger =
                    || self.admit_stranger(&table, &origin, dialled.is_some()).ok().map(|()| table.stranger(&origin));
                let opened = match known {
                    // What claims an upstream's host goes to that upstream, whatever was dialled.
                    Some(known) => dial(&known, &known.client, None).await.map(opaque),
                    None => {
                        let upstream = &stranger()?.upstream;
                        dial(upstream, dialled.as_ref().unwrap_or(&upstream.client), early).await.map(opaque)
                    }
                };
                drop(table);
                match opened {
                    Ok(upstream) => tunnel::splice(socket, upstream, &self.drain, true).await,
                    Err(_) => socket.reset(),
                }
                return None;
            }
        };
        drop((table, known, early));
        let inside = Inside { proxy: self.clone(), origin: Origin { secure, ..origin }, dialled };
        serve(socket, Arc::new(inside), self.drain.clone()).await;
        Some(())
    }

    fn intercepts(&self, upstream: &Upstream) -> bool {
        upstream.config.intercept && self.authority.is_some()
    }
}

/// Waits for either side to speak.
async fn first_words(caller: &mut Socket, server_speaks: impl Future<Output = Option<()>>) -> Option<Opening> {
    let caller_spoke = !caller.peeked().is_empty()
        || tokio::select! {
            biased;
            spoke = caller.peek_more() => spoke.is_ok(),
            spoke = server_speaks => spoke.map(|()| false)?,
        };
    Some(if caller_spoke { sniff(caller).await } else { Opening::Other })
}

/// With no server to listen to, it gives up in time.
async fn speaks(server: Option<&mut Socket>) -> Option<()> {
    match server {
        Some(server) if server.peeked().is_empty() => server.peek_more().await.ok().map(drop),
        Some(_) => Some(()),
        None => timeout(SILENCE, std::future::pending()).await.ok(),
    }
}

fn claimed(opening: &Opening, dialled: SocketAddr) -> Option<Origin> {
    let (Opening::Tls { server_name: Some(name) } | Opening::Http1 { authority: Some(name) }) = opening else {
        return None;
    };
    Origin::at(name, false, dialled.port())
}

/// Connects under the upstream's circuit. Dropping the call leaves the circuit's counts alone.
async fn dial(upstream: &Upstream, client: &Client, early: Option<Socket>) -> Result<(Pending, Socket), Refused> {
    let mut call = Pending::new(Call::plain(false), Dialect::Http, upstream, clock::now());
    let trouble = match (call.admit(upstream, None, clock::now()), early) {
        (Err(refusal), _) => {
            let admit::Refused(trouble, circuit) = refusal.into();
            report::log_refusal(&circuit, trouble);
            trouble
        }
        (Ok(()), Some(socket)) => return Ok((call, socket)),
        (Ok(()), None) => match client.open(Instant::now() + call.settings.timeouts.connect).await {
            Ok(socket) => return Ok((call, socket)),
            Err(reason) => {
                call.end(Finding::Unreachable(reason), clock::now());
                Trouble::Unreachable
            }
        },
    };
    Err(call.problem(trouble, upstream, None).response(Dialect::Http).into())
}

/// Nothing inside can be seen, so the circuit judges only that the connection was made.
fn opaque((mut call, socket): (Pending, Socket)) -> Socket {
    call.end(Finding::Answered, clock::now());
    call.count(Event::OpaqueTunnel);
    socket
}

fn log_distrust(upstream: &Upstream, error: &std::io::Error) {
    static FAILURES: Throttle = Throttle::new(1);
    if let Some(suppressed) = FAILURES.pass() {
        let upstream = &upstream.config.name;
        tracing::warn!(upstream, %error, suppressed, "the app's TLS handshake failed; does it trust the bundle?");
    }
}
