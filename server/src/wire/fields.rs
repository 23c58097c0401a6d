//! Work on a message's fields before it is decoded.

use bytes::Bytes;
use prost::{
    DecodeError,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, encode_key, skip_field},
};

/// How far [`renumber`] moves a field.
const SHIFT: u32 = 1000;

/// Moves the fields that have one of these numbers and wire types out of the way of Microsoft's.
pub(crate) fn renumber(message: &[u8], daprs: &[(u32, WireType)]) -> Result<Bytes, DecodeError> {
    let (mut rest, mut moved) = (message, Vec::with_capacity(message.len() + 8));
    while !rest.is_empty() {
        let ((number, kind), field) = (decode_key(&mut rest)?, rest);
        skip_field(kind, number, &mut rest, DecodeContext::default())?;
        encode_key(if daprs.contains(&(number, kind)) { number + SHIFT } else { number }, kind, &mut moved);
        moved.extend_from_slice(&field[..field.len() - rest.len()]);
    }
    Ok(moved.into())
}

/// How many fields it has, with those of the messages on `path`.
pub(crate) fn count_fields(mut rest: &[u8], path: &[u32]) -> Result<usize, DecodeError> {
    let mut count = 0;
    while !rest.is_empty() {
        let ((number, kind), field) = (decode_key(&mut rest)?, rest);
        skip_field(kind, number, &mut rest, DecodeContext::default())?;
        count += 1;
        if kind == WireType::LengthDelimited && path.first() == Some(&number) {
            let mut inner = &field[..field.len() - rest.len()];
            decode_varint(&mut inner)?;
            count += count_fields(inner, &path[1..])?;
        }
    }
    Ok(count)
}
