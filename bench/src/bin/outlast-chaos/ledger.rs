//! What the activities really did. Each worker appends to a file of its own, one write for each line, so that
//! SIGKILL loses nothing.

use std::{
    fs::{self, File},
    io::Write,
    path::Path,
};

use outlast_client::Timestamp;
use serde::{Deserialize, Serialize};

/// One run of an activity.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Run {
    pub(crate) began: Timestamp,
    pub(crate) worker: u32,
    pub(crate) order: String,
    /// Each stage is scheduled only once all of the stage before is recorded.
    pub(crate) stage: u32,
    pub(crate) branch: u32,
    /// The sum of the results that the orchestration had when it scheduled this.
    pub(crate) after: u64,
    /// What this run returns, and no other does.
    pub(crate) result: u64,
}

pub(crate) struct Ledger(File);

impl Ledger {
    pub(crate) fn open(path: &Path) -> std::io::Result<Self> {
        File::options().create(true).append(true).open(path).map(Self)
    }

    pub(crate) fn note(&self, run: &Run) -> std::io::Result<()> {
        (&self.0).write_all(format!("{}\n", serde_json::to_string(run)?).as_bytes())
    }
}

pub(crate) fn read(folder: &Path) -> anyhow::Result<Vec<Run>> {
    let mut runs = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "ledger") {
            // A line with no end was being written by a run that was killed, and so returned nothing.
            for line in fs::read_to_string(path)?.split_inclusive('\n').filter(|line| line.ends_with('\n')) {
                runs.push(serde_json::from_str(line)?);
            }
        }
    }
    Ok(runs)
}
