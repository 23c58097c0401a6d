//! Calls the schema's functions for one hub, with typed arguments.

use std::fmt::Write;

use outlast_core::backend::{StoreError, Wakeups};
use tokio_postgres::{
    Row,
    types::{ToSql, Type},
};

use crate::{error::Result, pool::Pool};

/// What the store's handle and its background tasks share.
pub(crate) struct Db {
    pub(crate) pool: Pool,
    pub(crate) hub: i32,
    /// The server, as errors name it.
    pub(crate) place: String,
    pub(crate) wakeups: Wakeups,
}

impl Db {
    /// Calls `function` with the hub's number and then `arguments`.
    pub(crate) async fn call(&self, function: &'static str, arguments: &[Argument<'_>]) -> Result<Vec<Row>> {
        let arguments = [&[one(&self.hub)], arguments].concat();
        let mut sql = format!("SELECT * FROM outlast.{function}($1");
        for number in 2..=arguments.len() {
            let _ = write!(sql, ",${number}");
        }
        sql.push(')');
        match function {
            "write" => self.pool.write(&sql, &arguments).await,
            _ => self.pool.query(&sql, &arguments).await,
        }
    }

    pub(crate) fn report<T>(&self, result: Result<T>) -> Result<T, StoreError> {
        result.map_err(|failure| failure.at(&self.place))
    }
}

pub(crate) type Argument<'a> = (&'a (dyn ToSql + Sync), Type);

pub(crate) fn one<T: Value>(value: &T) -> Argument<'_> {
    (value, T::ONE)
}

#[allow(clippy::ptr_arg, reason = "a slice is not sized, so it cannot become a trait object")]
pub(crate) fn many<T: Value>(values: &Vec<T>) -> Argument<'_> {
    (values, T::MANY)
}

/// A count as a `bigint`.
pub(crate) fn count(count: usize) -> i64 {
    i64::try_from(count).unwrap_or(i64::MAX)
}

/// A Rust type with its SQL type, and that of its arrays.
pub(crate) trait Value: ToSql + Sync {
    const ONE: Type;
    const MANY: Type;
}

impl<T: Value> Value for Option<T> {
    const ONE: Type = T::ONE;
    const MANY: Type = T::MANY;
}

macro_rules! values {
    ($($rust:ty: $one:ident, $many:ident;)*) => {$(
        impl Value for $rust {
            const ONE: Type = Type::$one;
            const MANY: Type = Type::$many;
        }
    )*};
}

values! {
    bool: BOOL, BOOL_ARRAY;
    i16: INT2, INT2_ARRAY;
    i32: INT4, INT4_ARRAY;
    i64: INT8, INT8_ARRAY;
    &str: TEXT, TEXT_ARRAY;
    &[u8]: BYTEA, BYTEA_ARRAY;
}
