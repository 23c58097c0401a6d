//! Waiting for several steps at once.

use std::time::Duration;

use futures_util::{StreamExt, future::join_all, stream};
use outlast_worker::{Activity, Context, Either, Event, Failure, Orchestration};

use crate::rig::Rig;

const FLOW: Orchestration<(), Vec<u32>> = Orchestration::new("flow");
const ECHO: Activity<u32, u32> = Activity::new("echo");

pub(crate) async fn all_stops_at_a_failure_and_all_settled_does_not(rig: Rig) {
    rig.rule("`all` gives up at the first failure, `all_settled` gives every outcome, `first` the earliest.");
    const UNKNOWN: Activity<u32, u32> = Activity::new("nobody runs this");
    let _worker = rig
        .worker()
        .orchestration(FLOW, |ctx: Context, ()| async move {
            let zero = Failure::new("Zero", "zero");
            assert_eq!(ctx.all([ctx.call(UNKNOWN, 1), ctx.call(ECHO, 0)]).await, Err(zero.clone()));
            assert_eq!(
                ctx.all_settled([2, 0, 1].map(|n| ctx.call(ECHO, n))).await,
                [Ok(2), Err(zero), Ok(1)]
            );
            assert_eq!(ctx.first([ctx.call(UNKNOWN, 1), ctx.call(ECHO, 2)]).await?, (1, Ok(2)));
            assert_eq!(ctx.race(ctx.call(UNKNOWN, 1), ctx.call(ECHO, 2)).await, Either::Right(Ok(2)));
            let none = || (0..0).map(|n| ctx.call(ECHO, n));
            assert_eq!(ctx.first(none()).await.unwrap_err().kind(), Failure::INVALID);
            ctx.all(none()).await
        })
        .activity(ECHO, |_, n| async move { if n == 0 { Err(Failure::new("Zero", "zero")) } else { Ok(n) } })
        .start()
        .unwrap();
    assert_eq!(rig.run(FLOW, ()).await, [0_u32; 0]);
}

pub(crate) async fn the_combinators_of_futures_replay(rig: Rig) {
    rig.rule("A wide `join_all` and `buffer_unordered` take the same steps on every replay.");
    let _worker = rig
        .worker()
        .cached_instances(0)
        .orchestration(FLOW, |ctx: Context, ()| async move {
            let chain = |n: u32| {
                let ctx = ctx.clone();
                async move {
                    ctx.sleep(Duration::from_millis(u64::from(n * 7 % 5))).await.unwrap();
                    assert_eq!(ctx.call(ECHO, n).await, Ok(n), "a step got another's result");
                    n
                }
            };
            let mut all = join_all((0..35).map(&chain)).await;
            all.extend(stream::iter(35..45).map(&chain).buffer_unordered(3).collect::<Vec<_>>().await);
            ctx.sleep(Duration::from_millis(20)).await?;
            all[35..].sort_unstable();
            Ok(all)
        })
        .activity(ECHO, |_, n| async move { Ok(n) })
        .start()
        .unwrap();
    assert_eq!(rig.run(FLOW, ()).await, Vec::from_iter(0..45));
}

pub(crate) async fn a_race_has_the_same_winner_warm_and_cold(rig: Rig) {
    rig.rule("The step that finished first wins, also on a replay that knows both outcomes.");
    let [a, b, c, d] = ["a", "b", "c", "d"].map(|name| move || Event::<u32>::new(name));
    for (id, cached) in [("warm", 10), ("cold", 0)] {
        rig.client.start(FLOW.id(id), ()).await.unwrap();
        for (event, n) in [(b(), 1), (a(), 2), (d(), 3), (c(), 4)] {
            rig.client.raise(id, event, n).await.unwrap();
        }
        let worker = rig
            .worker()
            .cached_instances(cached)
            .orchestration(FLOW, move |ctx: Context, ()| async move {
                let (Either::Left(won) | Either::Right(won)) = ctx.race(ctx.wait(a()), ctx.wait(b())).await;
                let (_, first) = ctx.first([ctx.wait(c()), ctx.wait(d())]).await?;
                ctx.set_custom_status("decided")?;
                let last = ctx.wait(b()).await?;
                Ok(vec![won?, first?, ctx.wait(a()).await?, ctx.wait(c()).await?, last])
            })
            .start()
            .unwrap();
        rig.reached(id, "decided").await;
        rig.client.raise(id, b(), 5).await.unwrap();
        assert_eq!(rig.result::<Vec<u32>>(id).await, [1, 3, 2, 4, 5], "{id}");
        worker.shutdown().await;
    }
}
