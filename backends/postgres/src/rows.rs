//! Turns columns into the contract's values. Functions that share a decoder share their first columns.

use outlast_core::{
    InstanceId,
    backend::{Bytes, Entry, Key, Route, StoredTask, TaskSchedule, Token},
};
use tokio_postgres::Row;

use crate::error::{Failure, Result};

pub(crate) fn only<T>(items: Vec<T>) -> Result<T> {
    <[T; 1]>::try_from(items).map(|[item]| item).map_err(|_| Failure::malformed_reply())
}

pub(crate) fn bytes(row: &Row, column: usize) -> Result<Bytes> {
    Ok(Bytes::copy_from_slice(row.try_get(column)?))
}

pub(crate) fn id(row: &Row, column: usize) -> Result<InstanceId> {
    InstanceId::new(row.try_get::<_, &str>(column)?).map_err(|invalid| Failure::Unusable(invalid.to_string()))
}

pub(crate) fn deliveries(row: &Row, column: usize) -> Result<u32> {
    Ok(u32::try_from(row.try_get::<_, i64>(column)?).unwrap_or(u32::MAX))
}

/// Columns 0 to 2: `grp, idx, body`.
pub(crate) fn entry(row: &Row) -> Result<Entry> {
    Ok(Entry { key: Key::new(row.try_get(0)?, row.try_get(1)?), body: bytes(row, 2)? })
}

/// The columns of [`entry`], then `route, progress, token, due, deliveries, cancelled`.
pub(crate) fn task(row: &Row, instance: InstanceId) -> Result<StoredTask> {
    let Entry { key, body } = entry(row)?;
    let route = Route::new(row.try_get::<_, &str>(3)?);
    let progress = row.try_get::<_, Option<&[u8]>>(4)?.map(Bytes::copy_from_slice);
    let token = row.try_get::<_, Option<&[u8]>>(5)?.map(<[u8; 16]>::try_from).transpose();
    let schedule = TaskSchedule {
        token: token.map_err(|_| Failure::malformed_reply())?.map(Token),
        due: row.try_get(6)?,
        deliveries: deliveries(row, 7)?,
        cancelled: row.try_get(8)?,
    };
    Ok(StoredTask::new(instance, key, route, body, progress, schedule))
}
