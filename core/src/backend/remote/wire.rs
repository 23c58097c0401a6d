//! Values as CBOR, in a form that is private to the two ends. A struct is its fields, in order, and an enum's
//! variant is a number and then its fields.
//!
//! Nothing unknown is passed over, because it could be a guard. So a form never changes: a new field needs a new
//! variant or a new call, which an older server then refuses.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
pub(super) use minicbor::{Decoder, decode::Error};

use crate::{InstanceId, Status, backend::StoreError, format::codec::append};

/// A value that can cross.
pub trait Wire: Sized {
    /// Appends it.
    fn put(&self, bytes: &mut Vec<u8>);
    /// Reads it.
    fn take(decoder: &mut Decoder<'_>) -> Result<Self, Error>;
}

pub(super) fn encode(value: &impl Wire) -> Bytes {
    let mut bytes = Vec::with_capacity(256);
    value.put(&mut bytes);
    bytes.into()
}

pub(super) fn decode<T: Wire>(what: &str, bytes: &[u8]) -> Result<T, StoreError> {
    let mut decoder = Decoder::new(bytes);
    let problem = match T::take(&mut decoder) {
        Ok(value) if decoder.position() == bytes.len() => return Ok(value),
        Ok(_) => "it has more than was expected".to_owned(),
        Err(error) => error.to_string(),
    };
    Err(StoreError::Rejected(format!(
        "a remote {what} is unreadable, and may be from a newer release: {problem}"
    )))
}

macro_rules! structs {
    ($($name:ident { $($field:ident),* })*) => {$(
        impl $crate::backend::remote::wire::Wire for $name {
            fn put(&self, bytes: &mut Vec<u8>) {
                $(self.$field.put(bytes);)*
            }

            fn take(decoder: &mut minicbor::Decoder<'_>) -> Result<Self, minicbor::decode::Error> {
                Ok(Self { $($field: Wire::take(decoder)?),* })
            }
        }
    )*};
}

macro_rules! enums {
    ($($name:ident { $($number:literal $variant:ident $(($($item:ident),*))? $({ $($field:ident),* })?,)* })*) => {$(
        impl $crate::backend::remote::wire::Wire for $name {
            fn put(&self, bytes: &mut Vec<u8>) {
                match self {$(
                    Self::$variant $(($($item),*))? $({ $($field),* })? => {
                        <u8 as Wire>::put(&$number, bytes);
                        $($($item.put(bytes);)*)?
                        $($($field.put(bytes);)*)?
                    }
                )*}
            }

            fn take(decoder: &mut minicbor::Decoder<'_>) -> Result<Self, minicbor::decode::Error> {
                match decoder.u8()? {
                    $($number => {
                        $($(let $item = Wire::take(decoder)?;)*)?
                        $($(let $field = Wire::take(decoder)?;)*)?
                        Ok(Self::$variant $(($($item),*))? $({ $($field),* })?)
                    })*
                    other => Err(minicbor::decode::Error::unknown_variant(other.into())),
                }
            }
        }
    )*};
}

/// For a type that crosses as another.
macro_rules! stand_ins {
    ($($name:ty as $other:ty: |$own:ident| $put:expr, |$theirs:pat_param| $take:expr;)*) => {$(
        impl $crate::backend::remote::wire::Wire for $name {
            fn put(&self, bytes: &mut Vec<u8>) {
                let $own = self;
                <$other as Wire>::put(&$put, bytes);
            }

            fn take(decoder: &mut minicbor::Decoder<'_>) -> Result<Self, minicbor::decode::Error> {
                let $theirs = <$other as Wire>::take(decoder)?;
                Ok($take)
            }
        }
    )*};
}

pub(super) use {enums, stand_ins, structs};

macro_rules! plain {
    ($($name:ty),*) => {$(
        impl Wire for $name {
            fn put(&self, bytes: &mut Vec<u8>) {
                append(self, bytes);
            }

            fn take(decoder: &mut Decoder<'_>) -> Result<Self, Error> {
                decoder.decode()
            }
        }
    )*};
}

plain!(bool, u8, u32, u64, usize, i64, [u8; 16], String, Duration, InstanceId, Status, BTreeMap<String, String>, BTreeMap<Status, u64>);

impl Wire for Bytes {
    fn put(&self, bytes: &mut Vec<u8>) {
        append(&<&minicbor::bytes::ByteSlice>::from(&self[..]), bytes);
    }

    fn take(decoder: &mut Decoder<'_>) -> Result<Self, Error> {
        decoder.bytes().map(Self::copy_from_slice)
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, bytes: &mut Vec<u8>) {
        self.is_some().put(bytes);
        self.iter().for_each(|value| value.put(bytes));
    }

    fn take(decoder: &mut Decoder<'_>) -> Result<Self, Error> {
        decoder.bool()?.then(|| T::take(decoder)).transpose()
    }
}

impl<T: Wire, E: Wire> Wire for Result<T, E> {
    fn put(&self, bytes: &mut Vec<u8>) {
        self.is_ok().put(bytes);
        match self {
            Ok(value) => value.put(bytes),
            Err(error) => error.put(bytes),
        }
    }

    fn take(decoder: &mut Decoder<'_>) -> Result<Self, Error> {
        if decoder.bool()? { T::take(decoder).map(Ok) } else { E::take(decoder).map(Err) }
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn put(&self, bytes: &mut Vec<u8>) {
        self.0.put(bytes);
        self.1.put(bytes);
    }

    fn take(decoder: &mut Decoder<'_>) -> Result<Self, Error> {
        Ok((A::take(decoder)?, B::take(decoder)?))
    }
}

/// The most items in a list. An item in memory can be a hundred times its size on the wire.
const MOST_ITEMS: usize = 1 << 20;

pub(super) fn put_all(items: &[impl Wire], bytes: &mut Vec<u8>) {
    items.len().put(bytes);
    items.iter().for_each(|item| item.put(bytes));
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, bytes: &mut Vec<u8>) {
        put_all(self, bytes);
    }

    fn take(decoder: &mut Decoder<'_>) -> Result<Self, Error> {
        match usize::take(decoder)? {
            count @ ..=MOST_ITEMS => (0..count).map(|_| T::take(decoder)).collect(),
            count => Err(Error::message(format!("it has a list of {count}, and the limit is {MOST_ITEMS}"))),
        }
    }
}

impl<T: Wire> Wire for Arc<[T]> {
    fn put(&self, bytes: &mut Vec<u8>) {
        put_all(self, bytes);
    }

    fn take(decoder: &mut Decoder<'_>) -> Result<Self, Error> {
        Vec::take(decoder).map(Self::from)
    }
}
