//! Replays the host's history, and takes the new turn.

use outlast_core::{
    Failure, Payload, Result,
    engine::{
        Stuck,
        hosted::{Beginning, Hosted},
    },
};
use outlast_worker::engine::{Library, isolated};

use super::{
    actions::{Actions, Sent, complete, ending, failed},
    history::{self, Turn},
};
use crate::wire::{
    proto::{self, OrchestrationStatus},
    text,
};

/// The host cannot stall an instance, so whatever would stall it fails it with this kind.
const STALLED: &str = "Stalled";

pub(super) fn answer(
    library: &Library,
    name: String,
    request: proto::OrchestratorRequest,
) -> proto::OrchestratorResponse {
    let mut response =
        proto::OrchestratorResponse { instance_id: request.instance_id.clone(), ..Default::default() };
    match history::beginning(&request, name) {
        Ok(beginning) => {
            let mut actions = Actions::new(beginning.instance.clone(), beginning.execution, &request);
            match run(library, beginning, request, &mut actions) {
                Ok(status) => response.custom_status = text(&status),
                Err(failure) => actions.abort(failed(&failure)),
            }
            response.actions = actions.end_turn();
        }
        Err(invalid) => response.actions = vec![complete(failed(&invalid.into()))],
    }
    response
}

/// Gives the custom status.
fn run(
    library: &Library,
    beginning: Beginning,
    request: proto::OrchestratorRequest,
    actions: &mut Actions,
) -> Result<Payload> {
    let Beginning { name, version, execution, .. } = &beginning;
    let turns = history::turns(request, *execution)?;
    let terminated = turns.iter().find_map(|turn| turn.terminated.clone());
    let code = library.orchestration(name, version.as_deref()).ok_or_else(|| {
        let version = version.as_deref().unwrap_or_default();
        Failure::new(
            Failure::INVALID,
            format!("orchestration {name:?} has no code for the version {version:?}"),
        )
    });
    let ran = code.and_then(|code| {
        let mut hosted = Hosted::new(beginning, code);
        let mut turns = turns.into_iter().filter(|turn| !turn.is_new || terminated.is_none());
        let take_all = |hosted: &mut Hosted| turns.try_for_each(|turn| take(hosted, turn, actions));
        isolated(&mut hosted, Hosted::is_woken, take_all).map_err(stuck)??;
        Ok(hosted.custom_status().unwrap_or_default())
    });
    // Code that no longer replays can still be terminated.
    let Some(output) = terminated else { return ran };
    actions.abort(ending(OrchestrationStatus::Terminated, &output));
    Ok(ran.unwrap_or_default())
}

fn stuck(stuck: Stuck) -> Failure {
    Failure::new(STALLED, stuck.to_string())
}

fn take(
    hosted: &mut Hosted,
    Turn { at, is_new, mut news, note, recorded, given, .. }: Turn,
    actions: &mut Actions,
) -> Result<()> {
    actions.begin_turn(at, &mut news);
    if is_new {
        let (events, note) = hosted.take_turn(at, news).map_err(stuck)?;
        events.into_iter().try_for_each(|event| actions.add(event))?;
        // Last, so that it comes back after whatever it is the receipt for has been sent.
        if let Some(note) = note {
            actions.note(&note);
        }
        return Ok(());
    }
    let events = hosted.replay_turn(at, note, news).map_err(stuck)?;
    events.iter().try_for_each(|event| actions.add(event.clone()))?;
    let taken: Vec<_> = actions.end_turn().iter().filter_map(Sent::taken).collect();
    let Some(place) =
        (0..taken.len().max(recorded.len())).find(|&place| taken.get(place) != recorded.get(place))
    else {
        let mut steps = events.iter().filter_map(|event| Some((given.get(&event.new_step()?)?, event)));
        return steps.try_for_each(|(given, event)| hosted.check_input(given, event)).map_err(stuck);
    };
    let [recorded, taken] =
        [recorded, taken].map(|list| list.get(place).map_or("no step".to_owned(), Sent::to_string));
    Err(Failure::new(
        STALLED,
        format!("the code has changed: the history has {recorded}, and the code now takes {taken}"),
    ))
}
