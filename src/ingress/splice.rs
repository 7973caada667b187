//! Copies bytes both ways between two connections, with no deadline, for a tunnel or a WebSocket.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::breaker::Time;
use crate::clock;
use crate::http::{Drain, Socket};

/// A tunnel's calls cannot be seen, so it holds up a shutdown until it has been quiet this long.
const QUIET: Duration = Duration::from_secs(1);
/// A caller's last words are a request if they are longer than an acknowledgement or a ping.
const LEAST_REQUEST: usize = 100;

#[derive(Clone, Copy, PartialEq)]
pub enum Carries {
    /// A request that has no answer yet holds up a shutdown.
    Calls,
    /// As a WebSocket does, on which nothing need be answered.
    Messages,
}

#[derive(Clone, Copy)]
struct Activity {
    at: Time,
    /// Bytes from the caller since the server last said anything of substance.
    unanswered: usize,
}

pub async fn splice(caller: Socket, upstream: Socket, drain: &Arc<Drain>, carries: Carries) {
    let (from_caller, mut to_caller) = caller.into_halves();
    let (from_upstream, mut to_upstream) = upstream.into_halves();
    let activity = Mutex::new(Activity { at: clock::now(), unanswered: 0 });
    let up = copy(from_caller, &mut to_upstream, |size| {
        *activity.lock() = Activity { at: clock::now(), unanswered: size };
    });
    let down = copy(from_upstream, &mut to_caller, |size| {
        let mut activity = activity.lock();
        activity.at = clock::now();
        if size >= LEAST_REQUEST {
            activity.unanswered = 0;
        }
    });
    let copied = tokio::select! {
        copied = async { tokio::try_join!(up, down) } => copied,
        () = delay_shutdown(drain, &activity, carries) => return,
    };
    // A reset on one side must not look like a clean end on the other.
    if let Err(error) = copied {
        tracing::debug!(%error, "a tunnel broke");
        to_caller.reset();
        to_upstream.reset();
    }
}

/// It never ends.
async fn delay_shutdown(drain: &Arc<Drain>, activity: &Mutex<Activity>, carries: Carries) {
    let mut busy = drain.busy();
    drain.stopped_accepting().await;
    loop {
        let Activity { at, unanswered } = *activity.lock();
        busy.set(clock::now().since(at) < QUIET || (carries == Carries::Calls && unanswered >= LEAST_REQUEST));
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    to: &mut (impl AsyncWrite + Unpin),
    moved: impl Fn(usize),
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(16 << 10);
    loop {
        match from.read_buf(&mut buffer).await {
            // Many TLS peers close without saying so first.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
            Ok(0) => break,
            read => moved(read?),
        }
        to.write_all(&buffer).await?;
        to.flush().await?;
        buffer.clear();
    }
    let _ = to.shutdown().await;
    Ok(())
}
