//! Which rules an execution follows, where two releases would take different steps from the same history.
//!
//! The first time that a new turn comes to such a place, it records a marker. What was recorded before the marker
//! replays under the old rules, so a running instance gets the safe rule as soon as its history allows, and one
//! that never comes to such a place records nothing.

use super::State;
use crate::HistoryEvent;

const VERSION: u8 = 2;

impl State {
    /// Whether to follow today's rule. Ask only when the old rule would decide otherwise.
    pub(crate) fn follows_current_rules(&mut self) -> bool {
        if self.rules < VERSION && !self.replaying {
            self.rules = VERSION;
            self.act(HistoryEvent::RulesAdopted { version: VERSION });
        }
        self.rules >= VERSION
    }

    /// Adopts the rules that the markers of the coming run of the code name.
    pub(super) fn adopt_recorded_rules(&mut self) {
        for marker in &self.markers.recorded {
            if let HistoryEvent::RulesAdopted { version } = *marker {
                self.rules = self.rules.max(version);
            }
        }
    }
}
