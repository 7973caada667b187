//! Deadlines, permits and blame, on virtual time.

use std::time::Duration;

use bytes::Bytes;

use super::*;
use crate::breaker::{Circuits, Kind, Reason, State, Time};
use crate::config::{self, Env, Retry};
use crate::protocol::{Answer, Call, Dialect, Finding, Trouble};

const START: Time = Time::ZERO;
const REFUSED: Finding = Finding::Unreachable(Reason::Connect, "connection refused");

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn deadline() -> Deadline {
    Deadline::new(CallTimeouts { answer: secs(10), thinking: secs(100), idle: secs(5), max: secs(300) }, START)
}

#[test]
fn an_answer_that_has_begun_runs_under_idle_until_the_ceiling() {
    let mut deadline = deadline();
    assert_eq!((deadline.at(), deadline.limit()), (START + secs(10), secs(10)));
    deadline.delivered(START + secs(9));
    assert_eq!((deadline.at(), deadline.limit()), (START + secs(14), secs(5)));
    deadline.delivered(START + secs(298));
    assert_eq!((deadline.at(), deadline.limit()), (START + secs(300), secs(300)));
}

#[test]
fn pings_count_only_while_a_model_thinks() {
    let mut deadline = deadline();
    deadline.heard(START + secs(9));
    assert_eq!(deadline.at(), START + secs(10));
    deadline.begin_thinking(START + secs(9));
    deadline.heard(START + secs(50));
    assert_eq!(deadline.at(), START + secs(55));
    deadline.heard(START + secs(99));
    assert_eq!((deadline.at(), deadline.limit()), (START + secs(100), secs(100)));
}

#[test]
fn the_wait_for_a_users_reply_is_not_the_servers_time() {
    let mut deadline = deadline();
    deadline.pause(START + secs(4));
    assert_eq!(deadline.at(), START + secs(300));
    deadline.resume(START + secs(64));
    assert_eq!(deadline.at(), START + secs(70));
}

#[test]
fn a_retry_is_due_when_the_first_try_was_until_it_answers() {
    let mut deadline = deadline();
    deadline.cap(Some(Due { at: START + secs(3), timeout: secs(10) }));
    assert_eq!((deadline.at(), deadline.limit()), (START + secs(3), secs(10)));
    deadline.delivered(START + secs(2));
    assert_eq!(deadline.at(), START + secs(7));
}

#[test]
fn a_caller_who_leaves_counts_only_after_a_silence_far_longer_than_usual() {
    let mut deadline = deadline();
    assert!(!deadline.waited_enough(START + secs(4), None));
    assert!(deadline.waited_enough(START + secs(5), None));
    assert!(!deadline.waited_enough(START + secs(7), Some(secs(2))));
    assert!(deadline.waited_enough(START + secs(8), Some(secs(2))));
    deadline.show_life();
    assert!(!deadline.waited_enough(START + secs(9), Some(secs(2))));
}

/// One upstream's circuits, which open at the second failure.
struct Rig {
    upstream: Arc<Upstream>,
    circuits: Arc<Circuits>,
}

impl Rig {
    fn new() -> Self {
        let file = "upstreams: {a: {url: 'http://a', breaker: {failure_threshold: 2, recovery_timeout: 30s}}}";
        let upstream = config::parse(file.as_bytes(), &Env::default()).unwrap().upstreams.remove(0);
        Self { circuits: Arc::new(Circuits::new("a", upstream.clone(), START)), upstream }
    }

    fn admit(&self, tool: &str, now: Time) -> Result<Pending, Refused> {
        let subject = Some(Subject { kind: Kind::Tool, name: tool.into() });
        let call = Call { subject, is_plain: false, answer: Answer::Response, ..Call::plain(false) };
        let mut pending = Pending::new(call, Dialect::Mcp, &self.upstream, now);
        pending.admit(&self.circuits, None, now)?;
        Ok(pending)
    }

    fn call(&self, tool: &str, finding: Finding) {
        self.admit(tool, START).ok().expect("the call is let through").settle_without_request(finding, START);
    }

    fn refused_by(&self, tool: &str) -> Option<String> {
        self.admit(tool, START).err().map(|refused| refused.circuit.name.to_string())
    }
}

#[test]
fn a_tools_errors_open_its_own_circuit_and_no_other() {
    let rig = Rig::new();
    rig.call("good", Finding::Answered);
    rig.call("bad", Finding::Status(500.into()));
    rig.call("bad", Finding::Status(500.into()));
    assert_eq!(rig.refused_by("bad").as_deref(), Some("a/tool/bad"));
    assert_eq!(rig.refused_by("good"), None);
}

#[test]
fn errors_for_names_that_never_worked_are_no_outage() {
    let rig = Rig::new();
    for tool in ["a", "b", "c", "d", "e", "f"] {
        rig.call(tool, Finding::Status(500.into()));
    }
    assert_eq!(rig.circuits.own.status(START).state, State::Closed);
}

#[test]
fn a_server_that_cannot_be_reached_opens_its_own_circuit_with_the_cause() {
    let rig = Rig::new();
    rig.call("one", REFUSED);
    rig.call("two", REFUSED);
    assert_eq!(rig.refused_by("three").as_deref(), Some("a"));
    let (_, failure) = rig.circuits.own.status(START).last_failure.unwrap();
    assert_eq!(failure.to_string(), "could not connect (connection refused)");
}

#[test]
fn only_a_calls_first_finding_counts() {
    let rig = Rig::new();
    let mut call = rig.admit("tool", START).ok().unwrap();
    call.settle_without_request(Finding::Timeout, START);
    call.settle_without_request(Finding::Timeout, START);
    assert_eq!(rig.circuits.find(Kind::Tool, "tool").unwrap().status(START).failure_count, 1);
}

#[test]
fn a_call_that_is_dropped_is_no_longer_in_flight() {
    let rig = Rig::new();
    let call = rig.admit("tool", START).ok().unwrap();
    let in_flight = || rig.circuits.find(Kind::Tool, "tool").unwrap().stats(|stats| stats.in_flight);
    assert_eq!(in_flight(), 1);
    drop(call);
    assert_eq!(in_flight(), 0);
}

#[test]
fn a_lost_session_and_a_callers_mistake_are_not_retried() {
    let ruled =
        |ruling| Summary { shared_ruling: Some(Arc::new(std::sync::OnceLock::from(ruling))), ..Summary::default() };
    let outage = ruled(Ruling::Failure(Reason::Status.into(), Blame::Subject));
    assert!(outage.has_failed() && outage.is_worth_a_retry());
    for hopeless in [ruled(Ruling::Excused), ruled(Ruling::Failure(Reason::Account.into(), Blame::Credential))] {
        assert!(hopeless.has_failed() && !hopeless.is_worth_a_retry());
    }
    assert!(!Summary { trouble: Some(Trouble::SessionGone), ..outage }.has_failed());
}

#[test]
fn retries_are_paid_for_by_calls() {
    let retry = Retry { attempts: 3, budget: 0.25, backoff: secs(1), max_backoff: secs(4) };
    let budget = RetryBudget::default();
    assert_eq!([(); 4].map(|()| budget.spend()), [true, true, true, false]);
    for _ in 0..4 {
        assert!(!budget.spend());
        budget.earn(&retry);
    }
    assert!(budget.spend());
}

#[test]
fn backoff_doubles_up_to_its_limit_and_comes_on_top_of_what_the_upstream_asked() {
    let retry = Retry { attempts: 9, budget: 0.25, backoff: secs(2), max_backoff: secs(8) };
    for (tries, full) in [(1, secs(2)), (2, secs(4)), (3, secs(8)), (40, secs(8))] {
        assert!((full / 2..=full).contains(&backoff(&retry, tries, None)), "{tries}");
        assert!(backoff(&retry, tries, Some(secs(30))) >= secs(30) + full / 2, "{tries}");
    }
}

#[test]
fn bytes_count_until_the_last_holder_drops_them() {
    // Far more than the tests that run beside this one hold.
    const SIZE: usize = 8 << 20;
    let bytes = Allowance::charge(Bytes::from(vec![0; SIZE]));
    let part = bytes.slice(..1);
    drop(bytes);
    assert!(Allowance::used() >= SIZE);
    drop(part);
    assert!(Allowance::used() < SIZE);
}
