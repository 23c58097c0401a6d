//! What a simulation relies on: a clock of its own, no runtime, and no tolerance for malformed changes.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering},
    },
    time::Duration,
};

use futures_util::FutureExt;
use outlast_core::{
    InstanceId, Status, Timestamp,
    backend::{
        Backend, Bytes, Change, Claim, Environment, Expect, Filter, Key, LeaseChange, ListQuery, Listing, Op,
        Queue, QueueKind, Revision, Route, State, StoreError, Token, Wake,
    },
};
use outlast_memory::Memory;

#[derive(Clone, Default)]
struct Clock(Arc<AtomicI64>);

impl Environment for Clock {
    fn now(&self) -> Timestamp {
        Timestamp::from_millis(self.0.load(Ordering::Relaxed))
    }

    fn random(&self) -> u128 {
        7
    }
}

fn done<T>(call: impl Future<Output = T>) -> T {
    call.now_or_never().expect("a call is done when it is first polled")
}

fn change(expect: Expect) -> Change {
    Change::new(InstanceId::new("a").unwrap(), expect)
}

fn state() -> Option<State> {
    let listing = Some(Listing::new("name", Status::Running, 0));
    Some(State { record: Bytes::new(), route: Route::new("route"), open: true, listing })
}

#[test]
fn timers_and_leases_follow_the_given_clock_to_the_millisecond() {
    let clock = Clock::default();
    let store = Memory::with_environment(clock.clone());
    let creation = change(Expect::Absent).update(Revision(1), state(), LeaseChange::Release(Wake::OnMessage));
    done(store.clone().write(creation.op(Op::SetTimer(Key::new(100, 0), Bytes::new())).into())).unwrap();
    let queue = Queue { kind: QueueKind::Instances, route: Route::new("route") };
    for (now, taken) in [(99, 0), (100, 1), (149, 0), (150, 1)] {
        clock.0.store(now, Ordering::Relaxed);
        let claim = Claim::new(vec![(queue.clone(), 1)], Token([0; 16]), Duration::from_millis(50));
        let claimed = done(store.claim(claim)).unwrap();
        assert_eq!((claimed.now, claimed.instances.len()), (now, taken));
    }
    assert_eq!((store.environment().now().as_millis(), store.environment().random()), (150, 7));
}

#[test]
fn a_change_that_the_contract_forbids_is_rejected() {
    let store = Memory::new();
    let parked = LeaseChange::Release(Wake::Never);
    for malformed in [
        change(Expect::Any).delete(),
        change(Expect::Any).op(Op::Post(Bytes::new())),
        change(Expect::Absent).update(Revision(1), None, parked),
        change(Expect::Absent).update(Revision(1), state(), LeaseChange::Keep),
        change(Expect::Absent).op(Op::SetTimer(Key::MIN, Bytes::new())),
    ] {
        let reply = done(store.write(malformed.clone().into()));
        assert!(matches!(reply, Err(StoreError::Rejected(_))), "{malformed:?} got {reply:?}");
    }
}

#[test]
fn a_page_that_finds_nothing_stops_and_gives_a_cursor() {
    let store = Memory::new();
    for n in 0..5000 {
        let creation = Change::new(InstanceId::new(format!("{n:04}")).unwrap(), Expect::Absent);
        done(store.write(creation.update(Revision(1), state(), LeaseChange::Release(Wake::Never)).into()))
            .unwrap();
    }
    let mut filter = Filter::default();
    filter.id_prefix = Some("0000".to_owned());
    let first = done(store.list(ListQuery::new(filter.clone(), None, 10))).unwrap();
    assert!(first.instances.is_empty() && first.next.is_some(), "{first:?}");
    let second = done(store.list(ListQuery::new(filter, first.next, 10))).unwrap();
    assert_eq!((second.instances.len(), second.next), (1, None));
}
