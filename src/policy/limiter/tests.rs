use std::pin::Pin;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::task::Poll;

use futures_util::poll;

use super::*;

const SECOND: Duration = Duration::from_secs(1);
/// Only a failing test waits it out.
const PATIENCE: Duration = Duration::from_secs(20);

type Waiting<'a> = Pin<Box<dyn Future<Output = Option<Seat>> + 'a>>;

fn budget(max_concurrent: u32, max_queued: u32) -> Budget {
    Budget { name: String::new(), max_concurrent: Some(max_concurrent), max_queued, rate: None }
}

/// A call as the proxy makes it, which has asked for a seat and found none.
async fn waiting<'a>(limiter: &'a Arc<Limiter>, budget: &'a Budget) -> Waiting<'a> {
    let mut call: Waiting = Box::pin(take(limiter, budget));
    assert!(poll!(&mut call).is_pending(), "the call did not have to wait");
    call
}

async fn take(limiter: &Arc<Limiter>, budget: &Budget) -> Option<Seat> {
    match limiter.seat(budget.max_concurrent.unwrap()) {
        Some(seat) => Some(seat),
        None => limiter.queue(budget, PATIENCE).await,
    }
}

async fn seated(call: impl Future<Output = Option<Seat>>) -> Seat {
    match poll!(Box::pin(call)) {
        Poll::Ready(seat) => seat.expect("the call was refused"),
        Poll::Pending => panic!("the call waits, although it should have a seat"),
    }
}

#[tokio::test]
async fn seats_go_to_waiting_calls_in_the_order_that_they_came() {
    let limiter = Arc::default();
    let budget = budget(1, 3);
    let mut seat = seated(take(&limiter, &budget)).await;
    let mut queue = vec![waiting(&limiter, &budget).await, waiting(&limiter, &budget).await];
    for _ in 0..5 {
        drop(seat);
        queue.push(waiting(&limiter, &budget).await);
        assert!(poll!(&mut queue[1]).is_pending());
        seat = seated(queue.remove(0)).await;
    }
}

#[tokio::test]
async fn seats_that_are_freed_together_are_all_taken() {
    let limiter = Arc::default();
    let budget = budget(3, 3);
    let mut seats = Vec::new();
    let mut queue = Vec::new();
    for _ in 0..3 {
        seats.push(seated(take(&limiter, &budget)).await);
    }
    for _ in 0..3 {
        queue.push(waiting(&limiter, &budget).await);
    }
    seats.clear();
    for call in queue {
        seats.push(seated(call).await);
    }
    assert!(limiter.seat(3).is_none());
}

#[tokio::test]
async fn a_raised_limit_seats_the_calls_that_wait_and_new_ones() {
    let limiter = Arc::default();
    let (before, after) = (budget(1, 5), budget(3, 5));
    let _running = seated(take(&limiter, &before)).await;
    let earlier = waiting(&limiter, &before).await;
    let _later = seated(take(&limiter, &after)).await;
    let _earlier = seated(earlier).await;
    assert!(limiter.seat(3).is_none());
}

#[tokio::test]
async fn a_lowered_limit_counts_the_calls_in_flight_and_keeps_the_order() {
    let limiter = Arc::default();
    let (before, after) = (budget(2, 5), budget(1, 5));
    let one = seated(take(&limiter, &before)).await;
    let other = seated(take(&limiter, &before)).await;
    let mut first = waiting(&limiter, &after).await;
    let mut second = waiting(&limiter, &after).await;
    drop(one);
    assert!(poll!(&mut first).is_pending());
    drop(other);
    assert!(poll!(&mut second).is_pending());
    let _seat = seated(first).await;
}

#[tokio::test]
async fn a_call_that_leaves_passes_on_its_place_or_its_seat() {
    for leaves_after_its_turn in [false, true] {
        let limiter = Arc::default();
        let budget = budget(1, 2);
        let running = seated(take(&limiter, &budget)).await;
        let leaving = waiting(&limiter, &budget).await;
        let next = waiting(&limiter, &budget).await;
        if leaves_after_its_turn {
            drop(running);
            drop(leaving);
        } else {
            drop(leaving);
            drop(running);
        }
        let seat = seated(next).await;
        assert!(limiter.seat(1).is_none());
        drop(seat);
        assert!(limiter.seat(1).is_some());
    }
}

#[tokio::test]
async fn a_full_queue_refuses_and_a_call_that_times_out_leaves_it() {
    let limiter = Arc::default();
    let budget = budget(1, 1);
    let _running = seated(take(&limiter, &budget)).await;
    assert!(limiter.queue(&budget, Duration::ZERO).await.is_none());
    let _waiting = waiting(&limiter, &budget).await;
    assert!(matches!(poll!(Box::pin(take(&limiter, &budget))), Poll::Ready(None)));
}

#[tokio::test]
async fn a_seat_that_is_freed_just_before_a_call_would_queue_is_taken() {
    let limiter = Arc::<Limiter>::default();
    let running = limiter.seat(1);
    assert!(limiter.seat(1).is_none());
    drop(running);
    seated(limiter.queue(&budget(1, 0), PATIENCE)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn calls_on_several_threads_all_get_a_seat_and_never_one_too_many() {
    static IN_FLIGHT: AtomicU32 = AtomicU32::new(0);
    let limiter = Arc::default();
    let mut callers = tokio::task::JoinSet::new();
    for _ in 0..8 {
        let limiter = Arc::clone(&limiter);
        callers.spawn(async move {
            for _ in 0..1000 {
                let _seat = take(&limiter, &budget(3, 8)).await.expect("a seat");
                assert!(IN_FLIGHT.fetch_add(1, SeqCst) < 3);
                tokio::task::yield_now().await;
                IN_FLIGHT.fetch_sub(1, SeqCst);
            }
        });
    }
    callers.join_all().await;
}

fn at(millis: u64) -> Time {
    Time::ZERO + 100 * SECOND + Duration::from_millis(millis)
}

fn per_second(requests: u32, burst: Option<u32>) -> RateLimit {
    RateLimit { requests, per: SECOND, burst }
}

fn wait(millis: u64) -> Result<(), Duration> {
    Err(Duration::from_millis(millis))
}

#[test]
fn the_window_slides_and_a_refusal_says_when_there_is_room() {
    let limiter = Limiter::default();
    let rate = per_second(2, None);
    let calls = [(0, Ok(())), (400, Ok(())), (500, wait(500)), (999, wait(1)), (1000, Ok(())), (1000, wait(400))];
    for (millis, expected) in calls {
        assert_eq!(limiter.spend(rate, at(millis)), expected, "at {millis} ms");
    }
}

#[test]
fn no_span_of_the_windows_length_holds_more_than_the_limit() {
    let mut random = fastrand::Rng::with_seed(1);
    let limiter = Limiter::default();
    let mut admitted = Vec::new();
    let mut millis = 0;
    while millis < 20_000 {
        millis += random.u64(0..10);
        if limiter.spend(per_second(50, None), at(millis)).is_ok() {
            admitted.push(millis);
        }
    }
    assert!(admitted.windows(51).all(|calls| calls[50] - calls[0] >= 1000));
    assert!(admitted.len() >= 950, "only {} of about 1,000 were admitted", admitted.len());
}

#[test]
fn the_window_takes_constant_memory() {
    let limiter = Limiter::default();
    for millis in 0..5000 {
        assert_eq!(limiter.spend(per_second(1_000_000, None), at(millis)), Ok(()));
        assert!(limiter.window.lock().entries.len() <= WINDOW_ENTRIES as usize + 1);
    }
}

#[test]
fn a_burst_is_followed_by_evenly_spaced_calls() {
    let limiter = Limiter::default();
    let rate = per_second(10, Some(2));
    for (millis, expected) in [(0, Ok(())), (0, Ok(())), (0, wait(100)), (100, Ok(())), (150, wait(50))] {
        assert_eq!(limiter.spend(rate, at(millis)), expected, "at {millis} ms");
    }
}

#[test]
fn a_refund_gives_back_one_call_of_the_window_and_of_the_burst() {
    for rate in [per_second(1, None), per_second(10, Some(1))] {
        let limiter = Limiter::default();
        limiter.refund(rate);
        assert_eq!(limiter.spend(rate, at(0)), Ok(()));
        limiter.refund(rate);
        assert_eq!(limiter.spend(rate, at(0)), Ok(()));
        assert!(limiter.spend(rate, at(0)).is_err());
    }
}

#[test]
fn the_wait_is_long_enough_after_a_refund_or_a_lowered_rate() {
    let limiter = Limiter::default();
    assert_eq!(limiter.spend(per_second(1, None), at(0)), Ok(()));
    limiter.refund(per_second(1, None));
    assert_eq!(limiter.spend(per_second(1, None), at(300)), Ok(()));
    assert_eq!(limiter.spend(per_second(1, None), at(400)), wait(900));

    assert_eq!(limiter.spend(per_second(2, None), at(600)), Ok(()));
    assert_eq!(limiter.spend(per_second(1, None), at(700)), wait(900));
    assert_eq!(limiter.spend(per_second(1, None), at(1600)), Ok(()));
}

#[test]
fn a_block_by_the_fleet_ends_with_its_time_or_with_a_new_rate() {
    let limiter = Limiter::default();
    limiter.block(per_second(5, None), at(700));
    assert_eq!(limiter.spend(per_second(5, None), at(200)), wait(500));
    assert_eq!(limiter.spend(per_second(6, None), at(200)), Ok(()));
    assert_eq!(limiter.spend(per_second(5, None), at(700)), Ok(()));
}
