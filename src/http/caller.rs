//! One request from a caller, with the way back.

use std::time::Duration;

use http::Response;

use super::{Error, Length, Reply, RequestBody, RequestHeader, Socket};

const COLLECT_WITHIN: Duration = Duration::from_secs(30);

pub struct Caller {
    pub head: RequestHeader,
    pub body: RequestBody,
    pub reply: Reply,
}

impl Caller {
    /// The whole body, for the proxy's own small services.
    pub async fn collect(&mut self, limit: usize) -> Result<Vec<u8>, Error> {
        self.reply.send_continue().await?;
        let reading = async {
            let mut body = Vec::new();
            while let Some(piece) = self.body.next().await? {
                if body.len() + piece.len() > limit {
                    return Err(Error::TooLarge("body"));
                }
                body.extend_from_slice(&piece);
            }
            Ok(body)
        };
        tokio::time::timeout(COLLECT_WITHIN, reading).await?
    }

    /// Answers CONNECT, and takes over the connection.
    pub async fn accept_tunnel(&mut self) -> Result<Socket, Error> {
        let (head, ()) = Response::new(()).into_parts();
        self.reply.keep_alive = true;
        self.reply.start(&head.into(), &[], Length::Absent)?;
        self.reply.flush().await?;
        self.take_socket().ok_or(Error::Closed)
    }

    /// The whole HTTP/1.1 connection, after a 101 or an answer to CONNECT has been flushed.
    pub fn take_socket(&mut self) -> Option<Socket> {
        Some(Socket { reader: self.body.take_reader()?, writer: self.reply.take_writer()? })
    }
}
