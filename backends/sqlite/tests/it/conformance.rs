//! The conformance suite. All its cases share one file, so each also runs beside other hubs and writers.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    sync::LazyLock,
};

use outlast_core::backend::{Hub, StoreError};
use outlast_sqlite::Sqlite;

/// A folder that outlives the run, and a shared lock on it. A run that finds nobody in it clears it.
static FOLDER: LazyLock<(PathBuf, File)> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("sqlite-conformance");
    fs::create_dir_all(&folder).unwrap();
    let lock = File::create(folder.with_extension("lock")).unwrap();
    if lock.try_lock().is_ok() {
        fs::read_dir(&folder).unwrap().for_each(|file| fs::remove_file(file.unwrap().path()).unwrap());
        lock.unlock().unwrap();
    }
    lock.lock_shared().unwrap();
    (folder, lock)
});

async fn open(hub: Hub) -> Result<Sqlite, StoreError> {
    Sqlite::builder(FOLDER.0.join("hubs.db")).hub(hub).open().await
}

outlast_conformance::suite!(open);
