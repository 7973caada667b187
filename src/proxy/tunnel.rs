//! Copies bytes both ways between two connections, with no deadline.

use std::io;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::breaker::Time;
use crate::clock;
use crate::wire::{Busy, Drain, Socket};

/// A tunnel's calls cannot be seen, so it holds up a shutdown until it has been quiet this long.
const QUIET: Duration = Duration::from_secs(1);

pub async fn splice(caller: Socket, upstream: Socket, drain: &Drain, mut busy: Busy) {
    let ((from_caller, to_caller), (from_upstream, to_upstream)) = (caller.into_halves(), upstream.into_halves());
    let active = Mutex::new(clock::now());
    let copying =
        async { tokio::try_join!(copy(from_caller, to_upstream, &active), copy(from_upstream, to_caller, &active)) };
    let holding = async {
        drain.stopped_accepting().await;
        loop {
            busy.set(clock::now().since(*active.lock()) < QUIET);
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::select! {
        _ = copying => {}
        () = holding => {}
    }
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    active: &Mutex<Time>,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(16 << 10);
    while from.read_buf(&mut buffer).await? > 0 {
        *active.lock() = clock::now();
        to.write_all(&buffer).await?;
        to.flush().await?;
        buffer.clear();
    }
    to.shutdown().await
}
