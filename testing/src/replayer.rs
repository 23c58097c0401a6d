//! Replays saved histories against today's code.

use std::{
    fmt, fs, io,
    path::{Path, PathBuf},
};

use outlast_core::{HistoryEvent, Invalid, SavedHistory, engine::Code};
use outlast_memory::Memory;
use outlast_worker::{Worker, WorkerBuilder};

use crate::{Divergence, ReplayError};

/// Deeper than this, folders are taken to be a loop of links.
const MOST_DEPTH: usize = 16;

type FindCode = dyn Fn(&str, Option<&str>) -> Option<Code> + Send + Sync;

/// Checks that a worker with today's code could take over the instances that older code has run.
///
/// It runs no activity, and needs no store and no runtime.
///
/// ```no_run
/// # use outlast_worker::{Context, Orchestration, Result};
/// # const ORDER: Orchestration<(), ()> = Orchestration::new("order");
/// # async fn order(_: Context, (): ()) -> Result<()> { Ok(()) }
/// let replayer = outlast_testing::Replayer::new(|worker| worker.orchestration(ORDER, order))?;
/// replayer.replay_files("tests/histories")?;
/// # Ok::<(), outlast_testing::ReplayError>(())
/// ```
pub struct Replayer(Box<FindCode>);

impl Replayer {
    /// Takes its code from the function that sets up a real worker. It fails on a bad name.
    pub fn new(set_up: impl FnOnce(WorkerBuilder) -> WorkerBuilder) -> Result<Self, Invalid> {
        Ok(Self(Box::new(set_up(Worker::builder(Memory::new())).into_code()?)))
    }

    /// Replays one history, which need not have ended. As a worker does, it compares the kind, the name and the
    /// input of each step, and no output or duration.
    pub fn replay(&self, history: &SavedHistory) -> Result<(), ReplayError> {
        let Some(HistoryEvent::Started { name, version, .. }) = history.events().first() else {
            return Err(Invalid::malformed("the saved history", "does not begin with its start").into());
        };
        let code = self.0(name, version.as_deref())
            .ok_or_else(|| ReplayError::Unregistered { name: name.clone(), version: version.clone() })?;
        history.replay(code).map_err(|(index, stuck)| {
            ReplayError::Diverged(Box::new(Divergence {
                instance: history.instance_id().clone(),
                index,
                event: history.events()[index].clone(),
                expected: stuck.difference().map(|(expected, _)| expected.to_owned()),
                actual: stuck.difference().map(|(_, actual)| actual.to_owned()),
                reason: stuck.to_string(),
            }))
        })
    }

    /// Replays a file, or every file in and below a folder, and gives how many there were. It passes over names
    /// that start with a dot. The error is [`ReplayError::Files`], with all that failed, and finding none is one too.
    pub fn replay_files(&self, path: impl AsRef<Path>) -> Result<usize, ReplayError> {
        let (path, mut failed) = (path.as_ref(), Vec::new());
        let replayed = self.visit(path, 0, &mut failed);
        if replayed == 0 && failed.is_empty() {
            failed.push((path.to_owned(), Invalid::malformed("the folder", "holds no saved history").into()));
        }
        if failed.is_empty() { Ok(replayed) } else { Err(ReplayError::Files(failed)) }
    }

    /// Returns how many histories replayed.
    fn visit(&self, path: &Path, depth: usize, failed: &mut Vec<(PathBuf, ReplayError)>) -> usize {
        let mut attempt = || -> Result<usize, ReplayError> {
            if !path.is_dir() {
                return self.replay(&SavedHistory::from_bytes(&fs::read(path)?)?).map(|()| 1);
            } else if depth == MOST_DEPTH {
                return Err(Invalid::malformed(
                    "the folder",
                    format!("is {MOST_DEPTH} levels down, which is the limit"),
                )
                .into());
            }
            Ok(visible_entries(path)?.iter().map(|entry| self.visit(entry, depth + 1, failed)).sum())
        };
        attempt().unwrap_or_else(|error| {
            failed.push((path.to_owned(), error));
            0
        })
    }
}

fn visible_entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut entries = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
    entries.retain(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    entries.sort_by_key(fs::DirEntry::file_name);
    Ok(entries.iter().map(fs::DirEntry::path).collect())
}

impl fmt::Debug for Replayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replayer").finish_non_exhaustive()
    }
}
