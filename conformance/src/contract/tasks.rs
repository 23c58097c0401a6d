//! Tasks: adding, claiming, updating, cancelling and finishing them.

use outlast_core::backend::{Expect, Op, Renewal, Route, StoredTask, TaskSchedule, TaskStart, Written};

use crate::{samples::*, store::Store};

pub(crate) async fn a_task_is_added_claimed_and_finished(store: Store) {
    store.rule("A new task is stored as given, with no lease, progress or delivery. If its time is past it is due now.");
    let (a, mine, before) = (id("a"), token(), store.now().await);
    store.apply(unguarded(&a, task(KEY, TaskStart::At(5)))).await;
    let stored = |schedule| StoredTask::new(a.clone(), KEY, Route::new(ROUTE), body("task"), None, schedule);
    let added = store.only_task(&a).await;
    let due = added.schedule.due;
    assert_eq!(added, stored(TaskSchedule { token: None, due, deliveries: 0, cancelled: false }));
    assert!((before..=store.now().await).contains(&due), "added after {before}, it is due at {due}");

    store.rule("A claim returns a task as it is stored afterwards: with the token, the expiry and one more delivery.");
    let claimed = store.claim_task(mine, LONG).await;
    let due = claimed.schedule.due;
    assert_eq!(claimed, stored(TaskSchedule { token: Some(mine), due, deliveries: 1, cancelled: false }));
    assert!(
        (before + HOUR..=store.now().await + HOUR + 1).contains(&due),
        "leased after {before} until {due}"
    );
    assert_eq!(store.only_task(&a).await, claimed);
    store.claim_nothing(&tasks_on(ROUTE)).await;

    store.rule("`Op::FinishTask` removes the task, and is refused when it comes again.");
    store.apply(unguarded(&a, Op::FinishTask(KEY, mine))).await;
    assert_eq!(store.tasks(&a).await, []);
    store.refuse(unguarded(&a, Op::FinishTask(KEY, mine))).await;
    store.await_empty(&tasks_on(ROUTE)).await;
}

pub(crate) async fn a_task_is_never_claimed_early(store: Store) {
    store.rule("A task is claimed once it is due by the store's clock, and never earlier.");
    let (a, at) = (id("a"), store.now().await + 150);
    let ops = [task(KEY, TaskStart::At(at + HOUR)), task(OTHER_KEY, TaskStart::At(at))];
    store.apply(on(&a, Expect::Any).ops(ops)).await;
    assert_eq!(store.claim_task(token(), LONG * 2).await.key, OTHER_KEY);
    let now = store.now().await;
    assert!(now >= at, "by {now} a claim had taken what is due at {at}");
    store.claim_nothing(&tasks_on(ROUTE)).await;
    store.await_due(&tasks_on(ROUTE), |due| due == Some(at + HOUR)).await;
}

pub(crate) async fn a_task_can_start_leased(store: Store) {
    store.rule("A task that starts leased has its token and one delivery, and no claim takes it meanwhile.");
    let (a, mine) = (id("a"), token());
    store.apply(unguarded(&a, task(KEY, TaskStart::Leased(mine, LONG)))).await;
    let schedule = store.only_task(&a).await.schedule;
    assert_eq!((schedule.token, schedule.deliveries), (Some(mine), 1));
    store.claim_nothing(&tasks_on(ROUTE)).await;
    store.await_due(&tasks_on(ROUTE), |due| due == Some(schedule.due)).await;
    store.rule("A task's token holds after its lease expires, until someone takes it over.");
    store.apply(unguarded(&a, task_update(mine, None, TaskStart::Leased(mine, SHORT)))).await;
    store.outlast_short_leases().await;
    store.apply(unguarded(&a, Op::FinishTask(KEY, mine))).await;
}

pub(crate) async fn a_takeover_fences_the_old_holder(store: Store) {
    store.rule("A claim takes a task over only after its lease expires, and counts another delivery.");
    let (a, old, new) = (id("a"), token(), token());
    store.apply(unguarded(&a, task(KEY, AT_ONCE))).await;
    let expiry = store.claim_task(old, SHORT).await.schedule.due;
    assert_eq!(store.connect().await.claim_task(new, LONG).await.schedule.deliveries, 2);
    let now = store.now().await;
    assert!(now >= expiry, "a lease until {expiry} had been taken over by {now}");
    store.rule("After a takeover, a task's old fencing token can neither finish, update nor renew it.");
    store.refuse(unguarded(&a, Op::FinishTask(KEY, old))).await;
    store.refuse(unguarded(&a, task_update(old, None, AT_ONCE))).await;
    store.refuse(unguarded(&a, task_update(old, Some(body("stale")), TaskStart::Leased(old, LONG)))).await;
    assert_eq!(store.renew_one(lease(&a, Some(KEY), old)).await, Renewal::Lost);
    store.apply(unguarded(&a, Op::FinishTask(KEY, new))).await;
}

pub(crate) async fn handing_back_is_no_delivery(store: Store) {
    store.rule("Handing a task back ends its lease, sets its due time and takes one off its deliveries.");
    let (a, mine) = (id("a"), token());
    store.apply(unguarded(&a, task(KEY, TaskStart::Leased(token(), SHORT)))).await;
    for at in [0, store.now().await + HOUR / 2] {
        assert_eq!(store.claim_task(mine, LONG).await.schedule.deliveries, 2);
        let before = store.now().await;
        store.apply(unguarded(&a, task_update(mine, None, TaskStart::At(at)))).await;
        let schedule = store.only_task(&a).await.schedule;
        assert_eq!((schedule.token, schedule.deliveries), (None, 1));
        assert!(
            (at.max(before)..=at.max(store.now().await)).contains(&schedule.due),
            "for {at}: {schedule:?}"
        );
        store.await_due(&tasks_on(ROUTE), |due| due == Some(schedule.due)).await;
        store.refuse(unguarded(&a, task_update(mine, None, AT_ONCE))).await;
        store.refuse(unguarded(&a, Op::FinishTask(KEY, mine))).await;
        assert_eq!(store.renew_one(lease(&a, Some(KEY), mine)).await, Renewal::Lost);
    }
    store.claim_nothing(&tasks_on(ROUTE)).await;
}

pub(crate) async fn an_update_extends_the_lease(store: Store) {
    store
        .rule("`Op::UpdateTask` with `TaskStart::Leased` sets the token and the expiry, and is no delivery.");
    let (a, old, new) = (id("a"), token(), token());
    store.apply(unguarded(&a, task(KEY, TaskStart::Leased(old, SHORT)))).await;
    let before = store.now().await;
    store.apply(unguarded(&a, task_update(old, None, TaskStart::Leased(new, LONG)))).await;
    store.outlast_short_leases().await;
    store.claim_nothing(&tasks_on(ROUTE)).await;
    let schedule = store.only_task(&a).await.schedule;
    assert!(
        schedule.token == Some(new) && schedule.deliveries == 1 && schedule.due >= before + HOUR,
        "{schedule:?}"
    );
}

pub(crate) async fn progress_outlives_the_lease(store: Store) {
    store.rule("A task keeps the progress last stored, through updates with none, renewals and takeovers.");
    let (a, mine) = (id("a"), token());
    let held = TaskStart::Leased(mine, SHORT);
    store.apply(unguarded(&a, task(KEY, held))).await;
    for progress in [Some(body("first")), Some(body("last")), None] {
        store.apply(unguarded(&a, task_update(mine, progress, held))).await;
    }
    store.renew(vec![lease(&a, Some(KEY), mine)], SHORT).await;
    assert_eq!(store.claim_task(mine, LONG).await.progress, Some(body("last")));
    store.apply(unguarded(&a, task_update(mine, None, AT_ONCE))).await;
    assert_eq!(store.claim_task(token(), LONG).await.progress, Some(body("last")));
}

pub(crate) async fn a_cancelled_task_says_so(store: Store) {
    store.rule("`Op::CancelTask` is refused if there is no such task.");
    let (a, mine) = (id("a"), token());
    let cancel = unguarded(&a, Op::CancelTask(KEY));
    store.refuse(cancel.clone()).await;
    store.rule("`Op::CancelTask` only marks the task, and claims and renewals report the mark from then on.");
    store.apply(unguarded(&a, task(KEY, TaskStart::Leased(mine, SHORT)))).await;
    let mut expected = store.only_task(&a).await;
    expected.schedule.cancelled = true;
    for _ in 0..2 {
        store.apply(cancel.clone()).await;
        assert_eq!(store.only_task(&a).await, expected);
    }
    assert_eq!(store.renew_one(lease(&a, Some(KEY), token())).await, Renewal::Lost);
    assert_eq!(store.renew_one(lease(&a, Some(KEY), mine)).await, Renewal::Cancelled);
    let extended = store.only_task(&a).await.schedule;
    assert!(extended.due > expected.schedule.due + HOUR / 2, "the renewal left {extended:?}");
    store.apply(unguarded(&a, task_update(mine, Some(body("progress")), AT_ONCE))).await;
    assert!(store.claim_task(mine, LONG).await.schedule.cancelled, "the claim did not report the mark");
    store.apply(unguarded(&a, Op::FinishTask(KEY, mine))).await;
}

pub(crate) async fn adding_replaces_the_whole_task(store: Store) {
    store.rule(
        "`Op::AddTask` leaves nothing of a task with its key: no queue, lease, progress, delivery or mark.",
    );
    let (a, old) = (id("a"), token());
    let held = TaskStart::Leased(old, LONG);
    store.apply(unguarded(&a, task_on("old", KEY, held))).await;
    store.apply(unguarded(&a, task_update(old, Some(body("progress")), held))).await;
    store.apply(unguarded(&a, Op::CancelTask(KEY))).await;
    let (route, due) = (Route::new(ROUTE), store.now().await + HOUR);
    let start = TaskStart::At(due);
    store
        .apply(unguarded(&a, Op::AddTask { key: KEY, route: route.clone(), body: body("new"), start }))
        .await;
    let schedule = TaskSchedule { token: None, due, deliveries: 0, cancelled: false };
    assert_eq!(
        store.only_task(&a).await,
        StoredTask::new(a.clone(), KEY, route, body("new"), None, schedule)
    );
    store.refuse(unguarded(&a, Op::FinishTask(KEY, old))).await;
    store.await_empty(&tasks_on("old")).await;
    store.await_due(&tasks_on(ROUTE), |seen| seen == Some(due)).await;
}

pub(crate) async fn a_removed_task_stays_removed(store: Store) {
    store.rule(
        "`Op::RemoveTask` removes a task, leased or not, and nothing that its holder does brings it back.",
    );
    let (a, mine) = (id("a"), token());
    let held = TaskStart::Leased(mine, LONG);
    store.apply(on(&a, Expect::Any).ops([task(KEY, held), task(OTHER_KEY, AT_ONCE)])).await;
    store.apply(on(&a, Expect::Any).ops([Op::RemoveTask(KEY), Op::RemoveTask(OTHER_KEY)])).await;
    store.refuse(unguarded(&a, task_update(mine, Some(body("late")), held))).await;
    store.refuse(unguarded(&a, Op::FinishTask(KEY, mine))).await;
    assert_eq!(store.renew_one(lease(&a, Some(KEY), mine)).await, Renewal::Lost);
    store.await_empty(&tasks_on(ROUTE)).await;
    assert_eq!(store.tasks(&a).await, []);
}

pub(crate) async fn a_result_sent_many_times_counts_once(store: Store) {
    store.rule("Of concurrent chunks that finish one task and post its result, exactly one applies.");
    let ((a, _), mine) = (store.create("a", LISTENING).await, token());
    store.apply(unguarded(&a, task(KEY, TaskStart::Leased(mine, LONG)))).await;
    let writers = store.race(8, |store, _| {
        let result = post(&a, "result").op(Op::FinishTask(KEY, mine));
        async move { matches!(store.write(result).await, Written::Applied { .. }) }
    });
    assert_eq!(writers.await.into_iter().filter(|won| *won).count(), 1, "the number that applied");
    assert_eq!(texts(&store.messages(&a).await), ["result"]);
}
