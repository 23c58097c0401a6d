//! Telling Microsoft's dialect from Dapr's. They share a service's name, and disagree on some field numbers.

use bytes::Bytes;
use outlast_core::engine::guest::Ticket;
use prost::{
    DecodeError,
    encoding::{DecodeContext, WireType, decode_key, encode_key, skip_field},
};

use super::proto::GetWorkItemsRequest;

/// How far [`renumber`] moves a field.
const SHIFT: u32 = 1000;

/// A vendor's form of the Durable Task protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// That of Microsoft's SDKs, and of Dapr's for JavaScript.
    Microsoft,
    /// That of Dapr's other SDKs.
    Dapr,
}

impl Dialect {
    /// The dialect that a worker's request shows, if it shows one.
    pub(crate) fn shown_by(request: &GetWorkItemsRequest) -> Option<Self> {
        if !request.dapr_capabilities.is_empty() {
            return Some(Self::Dapr);
        }
        (*request != GetWorkItemsRequest::default()).then_some(Self::Microsoft)
    }

    /// The dialect of a worker with an empty request, where its user agent settles that.
    pub(crate) fn of_agent(agent: &str) -> Option<Self> {
        if ["durabletask-js", "dapr-js", "grpc-node"].iter().any(|mark| agent.contains(mark)) {
            return Some(Self::Microsoft);
        }
        agent.contains("grpc-python").then_some(Self::Dapr)
    }

    /// A completion token. It names the dialect, since that of the answer cannot be told from its fields.
    pub(crate) fn token(self, ticket: &Ticket) -> String {
        format!("{}{}", if self == Self::Dapr { 'd' } else { 'm' }, ticket.to_text())
    }

    pub(crate) fn read_token(token: &str) -> Option<(Self, Ticket)> {
        let dialect = match token.split_at_checked(1)?.0 {
            "d" => Self::Dapr,
            "m" => Self::Microsoft,
            _ => return None,
        };
        Some((dialect, Ticket::from_text(&token[1..])?))
    }
}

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
