//! What a server has asked the user or the model, and has had no reply to. That wait is not the
//! server's, so the calls' deadlines pause for it.

use crate::breaker::Time;
use crate::policy::Pending;
use crate::protocol::mcp::Id;

const MAX_QUESTIONS: usize = 64;

#[derive(Default)]
pub struct Questions(Vec<Id>);

impl Questions {
    pub fn ask(&mut self, question: Id, calls: &mut [Pending], at: Time) {
        if !calls.iter().any(Pending::awaits_response) || self.0.len() == MAX_QUESTIONS || self.0.contains(&question) {
            return;
        }
        self.0.push(question);
        for call in calls.iter_mut().filter(|call| call.awaits_response()) {
            call.deadline.pause(at);
        }
    }

    pub fn close(&mut self, question: &Id, calls: &mut [Pending], at: Time) {
        self.0.retain(|open| open != question);
        if self.0.is_empty() {
            for call in calls {
                call.deadline.resume(at);
            }
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
