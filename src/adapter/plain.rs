//! Plain HTTP, of which only the status is read.

use super::{Adapter, Outbox};
use crate::policy::{Calls, Pending};
use crate::protocol::{Dialect, Finding, Problem};

pub struct Plain(Outbox);

impl Plain {
    pub fn new() -> Self {
        Self(Outbox::new(Dialect::Http, false))
    }
}

impl Adapter for Plain {
    fn fail(&mut self, _: &Calls, _: &Pending, problem: &Problem, _: Finding) {
        self.0.set_reply(problem.response(Dialect::Http));
    }

    fn outbox(&mut self) -> &mut Outbox {
        &mut self.0
    }
}
