//! What an instance has done, what running it again would do, and why that is refused.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// One step of an instance.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Step {
    /// The instance that took it.
    pub instance: String,
    /// Its number. For a call, that of the first attempt.
    pub step: u32,
    /// `activity`, `child`, `operation`, `event`, `cancellation` or `timer`.
    pub kind: &'static str,
    /// It is empty for a sleep.
    pub name: String,
}

/// What a rewind or a restart would do, to an instance and to the children that it reaches.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Plan {
    /// The steps that would run again.
    pub again: Vec<Step>,
    /// The steps that keep their outcomes, or are still running.
    pub kept: Vec<Step>,
    /// The steps that the history would no longer count. They run again if the code takes them again.
    pub forgotten: Vec<Step>,
}

/// What an instance has done outside itself.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Effects {
    /// The steps that completed, and that no saga has undone, in this attempt or an earlier one.
    pub standing: Vec<Step>,
    /// The steps that may have had their effect, and have no result.
    pub unconfirmed: Vec<Step>,
    /// The compensations that completed.
    pub compensated: Vec<Step>,
    /// The names of the compensations that a saga has yet to complete.
    pub owed: Vec<String>,
}

/// Why a call could lose or repeat an effect, and so was refused.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Hazard {
    /// `forgets`, `compensated`, `purged_child`, `child_stopping`, `keys_in_doubt`, `awaits_keys`, `live_descendant`,
    /// `calls_left_open` or `needed_by_parent`. Later releases may add kinds.
    pub kind: &'static str,
    /// The steps in question.
    pub steps: Vec<Step>,
    /// The descendant that has not ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub descendant: Option<String>,
}

/// Which idempotency keys the steps get: the `same` if the effects of the last attempt all stand, and `new` ones if
/// they were all undone.
#[derive(Clone, Copy, Debug, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Keys {
    Same,
    New,
}

fn steps(steps: &[outlast_client::StepRef]) -> Vec<Step> {
    let view = |step: &outlast_client::StepRef| Step {
        instance: step.instance.to_string(),
        step: step.step,
        kind: step.kind.name(),
        name: step.name.clone(),
    };
    steps.iter().map(view).collect()
}

impl From<&outlast_client::Plan> for Plan {
    fn from(plan: &outlast_client::Plan) -> Self {
        Self { again: steps(&plan.again), kept: steps(&plan.kept), forgotten: steps(&plan.forgotten) }
    }
}

impl From<&outlast_client::Effects> for Effects {
    fn from(effects: &outlast_client::Effects) -> Self {
        Self {
            standing: steps(&effects.standing),
            unconfirmed: steps(&effects.unconfirmed),
            compensated: steps(&effects.compensated),
            owed: effects.owed.clone(),
        }
    }
}

impl From<&outlast_client::Hazard> for Hazard {
    fn from(hazard: &outlast_client::Hazard) -> Self {
        let descendant =
            if let outlast_client::Hazard::LiveDescendant(id) = hazard { Some(id.to_string()) } else { None };
        Self { kind: hazard.name(), steps: steps(hazard.steps()), descendant }
    }
}

impl From<Keys> for outlast_client::Keys {
    fn from(keys: Keys) -> Self {
        match keys {
            Keys::Same => Self::Same,
            Keys::New => Self::New,
        }
    }
}
