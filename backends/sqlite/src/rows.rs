//! Turns columns into the contract's values. Statements that share a decoder share their first columns.

use outlast_core::{
    InstanceId,
    backend::{Bytes, HeadSchedule, Key, Revision, Route, StoredTask, TaskSchedule, Token},
};
use rusqlite::{Error, Result, Row, types::Type};

pub(crate) fn text<'r>(row: &'r Row<'_>, column: usize) -> Result<&'r str> {
    Ok(row.get_ref(column)?.as_str()?)
}

pub(crate) fn bytes(row: &Row<'_>, column: usize) -> Result<Bytes> {
    row.get::<_, Vec<u8>>(column).map(Bytes::from)
}

pub(crate) fn optional_bytes(row: &Row<'_>, column: usize) -> Result<Option<Bytes>> {
    Ok(row.get::<_, Option<Vec<u8>>>(column)?.map(Bytes::from))
}

pub(crate) fn id(row: &Row<'_>, column: usize) -> Result<InstanceId> {
    InstanceId::new(text(row, column)?)
        .map_err(|invalid| Error::FromSqlConversionFailure(column, Type::Text, invalid.into()))
}

pub(crate) fn key(row: &Row<'_>, column: usize) -> Result<Key> {
    Ok(Key::new(row.get(column)?, row.get(column + 1)?))
}

/// Columns 1 to 6: `revision, open, token, listening, due, deliveries`.
pub(crate) fn schedule(row: &Row<'_>) -> Result<HeadSchedule> {
    Ok(HeadSchedule {
        revision: Revision(row.get(1)?),
        open: row.get(2)?,
        token: row.get::<_, Option<_>>(3)?.map(Token),
        listening: row.get(4)?,
        due: row.get(5)?,
        deliveries: row.get(6)?,
    })
}

/// Columns 1 to 4: `token, due, deliveries, cancelled`.
pub(crate) fn task_schedule(row: &Row<'_>) -> Result<TaskSchedule> {
    Ok(TaskSchedule {
        token: row.get::<_, Option<_>>(1)?.map(Token),
        due: row.get(2)?,
        deliveries: row.get(3)?,
        cancelled: row.get(4)?,
    })
}

/// The columns of [`task_schedule`], then `grp, idx, route, progress, body`.
pub(crate) fn task(row: &Row<'_>, instance: InstanceId) -> Result<StoredTask> {
    let (route, progress) = (Route::new(text(row, 7)?), optional_bytes(row, 8)?);
    Ok(StoredTask::new(instance, key(row, 5)?, route, bytes(row, 9)?, progress, task_schedule(row)?))
}
