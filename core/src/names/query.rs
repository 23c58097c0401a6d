//! The name of a query.

use std::{borrow::Cow, marker::PhantomData};

/// The name of a question about an instance, which takes `I` and is answered with `O`.
#[must_use]
pub struct Query<I, O> {
    name: Cow<'static, str>,
    types: PhantomData<fn(I) -> O>,
}

impl<I, O> Query<I, O> {
    /// A name known at compile time.
    pub const fn new(name: &'static str) -> Self {
        Self { name: Cow::Borrowed(name), types: PhantomData }
    }

    /// A name known only at run time.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: Cow::Owned(name.into()), types: PhantomData }
    }

    /// The name as text.
    pub fn name(&self) -> &str {
        &self.name
    }
}

clone_and_debug! { Query<I, O> { name, types } }
