//! Copies bytes both ways between two connections, with no deadline.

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

struct Activity {
    at: Time,
    /// Bytes from the caller since the server last said anything of substance.
    unanswered: usize,
}

/// With `carries_calls`, a request that has no answer yet holds up a shutdown too.
pub async fn splice(caller: Socket, upstream: Socket, drain: &Arc<Drain>, carries_calls: bool) {
    let ((from_caller, mut to_caller), (from_upstream, mut to_upstream)) =
        (caller.into_halves(), upstream.into_halves());
    let (mut busy, activity) = (drain.busy(), Mutex::new(Activity { at: clock::now(), unanswered: 0 }));
    let up =
        copy(from_caller, &mut to_upstream, |size| *activity.lock() = Activity { at: clock::now(), unanswered: size });
    let down = copy(from_upstream, &mut to_caller, |size| {
        let mut activity = activity.lock();
        *activity =
            Activity { at: clock::now(), unanswered: if size < LEAST_REQUEST { activity.unanswered } else { 0 } };
    });
    let holding = async {
        drain.stopped_accepting().await;
        loop {
            let Activity { at, unanswered } = *activity.lock();
            busy.set(clock::now().since(at) < QUIET || (carries_calls && unanswered >= LEAST_REQUEST));
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    let broken = tokio::select! {
        copied = async { tokio::try_join!(up, down) } => copied.is_err(),
        () = holding => false,
    };
    // A reset on one side must not look like a clean end on the other.
    if broken {
        to_caller.reset();
        to_upstream.reset();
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
