//! Typed handles of tasks, and how a task gets its dependencies' results.

use std::fmt;

use serde::de::DeserializeOwned;

use super::{NextNumber, Sequence, Sequences, TaskReport};
use crate::{Context, Payload, Result, Uuid};

/// A declared task whose result is a `T`. Give it to the tasks that need it, and to [`Outcome::get`](super::Outcome::get).
pub struct Task<T> {
    pub(super) place: Place,
    pub(super) read: Reader<T>,
}

/// Makes a task's result from its name and its data, which a wait that has timed out lacks.
pub(super) type Reader<T> = fn(Option<&Payload>, &str) -> Result<T>;

pub(super) fn decode<T: DeserializeOwned>(data: Option<&Payload>, name: &str) -> Result<T> {
    Ok(data.cloned().unwrap_or_default().decode_as(format_args!("the result of task {name:?}"))?)
}

#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub(super) graph: Uuid,
    pub(super) index: usize,
}

/// What a starting task can draw on.
pub struct Given<'a> {
    pub(super) context: &'a Context,
    pub(super) tasks: &'a [TaskReport],
    pub(super) sequences: &'a Sequences,
    /// The numbers that it was shown. They count as used once its step is taken.
    pub(super) numbers: Vec<Sequence>,
}

/// What a task can need: a [`Task`], a [`NextNumber`], or a tuple, `Vec` or `Option` of these.
pub trait Needs: Send + 'static {
    /// What the task is then given, in the same form.
    type Values;

    #[doc(hidden)]
    fn list(&self, places: &mut Vec<Place>);

    #[doc(hidden)]
    fn read(self, given: &mut Given<'_>) -> Result<Self::Values>;
}

impl<T> Task<T> {
    pub(super) fn at(graph: Uuid, index: usize, read: Reader<T>) -> Self {
        Self { place: Place { graph, index }, read }
    }
}

impl<T: 'static> Needs for Task<T> {
    type Values = T;

    fn list(&self, places: &mut Vec<Place>) {
        places.push(self.place);
    }

    fn read(self, given: &mut Given<'_>) -> Result<T> {
        given.tasks[self.place.index].read(self.read)
    }
}

impl Needs for NextNumber {
    type Values = Sequence;

    fn list(&self, _: &mut Vec<Place>) {}

    fn read(self, given: &mut Given<'_>) -> Result<Sequence> {
        let mut sequence = given.sequences.peek(given.context, self);
        if let Some(last) = given.numbers.iter().rfind(|own| own.destination == sequence.destination) {
            sequence.number = last.number.saturating_add(1);
        }
        given.numbers.push(sequence.clone());
        Ok(sequence)
    }
}

impl<N: Needs> Needs for Vec<N> {
    type Values = Vec<N::Values>;

    fn list(&self, places: &mut Vec<Place>) {
        self.iter().for_each(|need| need.list(places));
    }

    fn read(self, given: &mut Given<'_>) -> Result<Self::Values> {
        self.into_iter().map(|need| need.read(given)).collect()
    }
}

impl<N: Needs> Needs for Option<N> {
    type Values = Option<N::Values>;

    fn list(&self, places: &mut Vec<Place>) {
        self.iter().for_each(|need| need.list(places));
    }

    fn read(self, given: &mut Given<'_>) -> Result<Self::Values> {
        self.map(|need| need.read(given)).transpose()
    }
}

impl Needs for () {
    type Values = ();

    fn list(&self, _: &mut Vec<Place>) {}

    fn read(self, _: &mut Given<'_>) -> Result<()> {
        Ok(())
    }
}

macro_rules! tuples {
    ($(($($need:ident $at:tt),*))*) => {$(
        impl<$($need: Needs),*> Needs for ($($need,)*) {
            type Values = ($($need::Values,)*);

            fn list(&self, places: &mut Vec<Place>) {
                $(self.$at.list(places);)*
            }

            fn read(self, given: &mut Given<'_>) -> Result<Self::Values> {
                Ok(($(self.$at.read(given)?,)*))
            }
        }
    )*};
}

tuples! {
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6, H 7)
}

impl<T> Clone for Task<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Task<T> {}

impl<T> fmt::Debug for Task<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Task").field(&self.place.index).finish()
    }
}
