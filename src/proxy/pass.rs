//! Passes an answer on piece by piece, without holding any of it.

use bytes::Bytes;
use http::StatusCode;

use super::exchange::{Exchange, Stop};
use crate::breaker::Event;
use crate::clock;
use crate::http::{Broken, Download, Length};
use crate::protocol::{Answer, Coding, Finding, mcp};

impl Exchange<'_> {
    pub fn count_uninspected(&self) {
        self.calls.first().inspect(|call| call.count(Event::Uninspected));
    }

    pub async fn pass_uninspected(&mut self, download: &mut Download, mut beginning: Bytes) -> Result<(), Stop> {
        self.count_uninspected();
        if self.outbox.is_empty() || !matches!(Coding::of(&download.head()?.headers), Coding::Identity) {
            return self.pass(download, beginning).await;
        }
        // A batch's refusals go in at the start of the array.
        while beginning.trim_ascii().is_empty() {
            beginning = self.wait(download.next()).await??.ok_or(Broken)?;
        }
        if let Some(members) = beginning.trim_ascii_start().strip_prefix(b"[") {
            beginning = [b"[", &mcp::join(self.outbox.iter().map(|message| &message[..]), false)[..], b",", members]
                .concat()
                .into();
        }
        // From here on an error can no longer take the answer's place.
        if !std::mem::take(&mut self.sent_spaces) {
            self.start(download, Length::Unknown, &[])?;
        }
        self.pass_body(download, beginning).await
    }

    pub async fn pass(&mut self, download: &mut Download, beginning: Bytes) -> Result<(), Stop> {
        if !std::mem::take(&mut self.sent_spaces) {
            self.start(download, download.length, &[])?;
        }
        let now = clock::now();
        for call in self.calls.iter_mut().filter(|call| call.call.answer != Answer::FirstToken) {
            call.deadline.delivered(now);
            call.permit.iter_mut().for_each(|permit| permit.answered(now));
        }
        self.pass_body(download, beginning).await
    }

    /// Forwards each piece as it comes, under `idle`.
    pub async fn pass_body(&mut self, download: &mut Download, mut piece: Bytes) -> Result<(), Stop> {
        let promises_answer = download.head()?.status == StatusCode::OK;
        let inference = self.inference().filter(|_| promises_answer);
        let mut is_blank = true;
        let mut passed = 0;
        loop {
            if let Some((api, operation)) = inference.filter(|_| !piece.trim_ascii_start().is_empty()) {
                let is_stream = self.calls.iter().any(|pending| pending.call.answer == Answer::FirstToken);
                let at_start = if std::mem::take(&mut is_blank) { api.read_beginning(operation, &piece) } else { None };
                if let Some(finding) = at_start.or_else(|| if is_stream { api.read_piece(&piece) } else { None }) {
                    self.settle_all(finding);
                }
            }
            self.note_piece(&piece);
            if download.is_done() {
                break;
            }
            passed += piece.len() as u64;
            if download.length == Length::Known(passed) && passed > 0 {
                // An HTTP/2 stream may end later than its body, and the caller need not wait for that.
                self.settle_all(Finding::Answered);
            }
            self.write(std::mem::take(&mut piece)).await?;
            let Some(next) = self.wait(download.next()).await?? else { break };
            piece = next;
        }
        // Before the last byte leaves, so that the caller's next call meets the result.
        self.settle_all(match inference {
            Some((api, operation)) if is_blank => api.read_body(operation, b""),
            _ => Finding::Answered,
        });
        self.finish(piece, download.trailers()).await
    }

    fn note_piece(&mut self, piece: &[u8]) {
        let now = clock::now();
        for call in &mut self.calls {
            match call.call.answer {
                Answer::FirstToken if piece.trim_ascii().len() > 1 => call.token(now),
                Answer::FirstToken => {}
                _ if piece.is_empty() => {}
                _ => call.deadline.delivered(now),
            }
        }
        if self.calls.iter().any(|call| call.deadline.is_answered()) {
            self.release_payload();
        }
    }
}
