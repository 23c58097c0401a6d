//! Telling Microsoft's dialect from Dapr's. They share a service's name, and disagree on some field numbers.

use outlast_core::engine::guest::Ticket;

use super::proto::GetWorkItemsRequest;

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
