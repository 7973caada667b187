//! The calls that the proxy has answered on a stream that goes on. Their server may still answer
//! them, and clients report a second response to one id as an error.

use std::collections::VecDeque;

use crate::policy::Calls;
use crate::protocol::mcp::{self, Id};

const MAX_GIVEN_UP: usize = 256;

#[derive(Default)]
pub struct GivenUp(VecDeque<Id>);

impl GivenUp {
    pub fn add(&mut self, id: Id) {
        if self.0.len() == MAX_GIVEN_UP {
            self.0.pop_front();
        }
        self.0.push_back(id);
    }

    /// Whether `message` answers one of them, and not a newer call with the same id.
    pub fn take_late_response(&mut self, message: &[u8], calls: &mut Calls) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let Some(id) = mcp::answered_id(message).filter(|id| calls.with_id(id).is_none()) else { return false };
        let Some(position) = self.0.iter().position(|given_up| *given_up == id) else { return false };
        self.0.remove(position);
        true
    }
}
