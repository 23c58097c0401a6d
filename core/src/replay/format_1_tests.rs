//! Histories that format 1 wrote replay under the rules that they ran under.

use std::sync::Arc;

use super::{Identity, Machine, Stuck};
use crate::{Context, Event, ExecutionId, HistoryEvent, InstanceId, Payload, Timestamp, format::Record};

/// Replays a first turn that has `events` against code that runs `opening` and then waits.
fn replay(events: Vec<HistoryEvent>, opening: fn(&Context)) -> Result<(), Stuck> {
    let record = Record::new(ExecutionId::default(), "flow".to_owned(), Timestamp::EPOCH);
    let code = move |ctx: Context, _| -> futures_util::future::BoxFuture<'static, _> {
        opening(&ctx);
        Box::pin(async move { ctx.wait(Event::new("never")).await.map(|()| Payload::default()) })
    };
    let mut machine = Machine::new(Identity::new(InstanceId::generated("a".into()), &record), Arc::new(code));
    let mut turn = [HistoryEvent::TurnStarted { at: Timestamp::EPOCH }].into_iter().chain(events);
    turn.try_for_each(|event| machine.replay(event))?;
    machine.catch_up()
}

#[test]
fn a_patch_whose_call_was_deleted_under_format_1_does_not_stall() {
    let patch = |required| vec![HistoryEvent::Patched { name: "price".to_owned(), version: 1, required }];
    replay(patch(false), |_| {}).unwrap();
    replay(patch(true), |_| {}).unwrap_err();
}

#[test]
fn a_nan_that_format_1_wrote_as_null_is_written_so_again() {
    let effect = HistoryEvent::SideEffect { value: Payload::from_text("0") };
    let opening = |ctx: &Context| {
        if Payload::new(&f64::NAN).is_ok() {
            ctx.side_effect(|| 0).unwrap();
        }
    };
    replay(vec![effect], opening).unwrap();
    replay(vec![HistoryEvent::RulesAdopted { version: 2 }], opening).unwrap();
}
