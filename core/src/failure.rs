//! How an activity or an orchestration fails, in a form that history can keep.

use std::{error::Error, fmt};

use minicbor::{Decode, Encode};

use crate::limits::{FAILURE_BYTES, Invalid, NAME_BYTES};

/// What activities and orchestrations return.
pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// Why a step or an instance failed: a kind, a message and the chain of causes.
///
/// `?` makes one from any [`Error`], from `anyhow::Error` and from text. The kind is then the name of the
/// error's type. Text past 32 KiB is cut.
///
/// ```
/// # use outlast_core::{Failure, Result};
/// fn charge(amount: &str) -> Result<u32> {
///     let cents: u32 = amount.parse()?;
///     if cents > 10_000 {
///         return Err(Failure::new("Declined", "over the card's limit").permanent());
///     }
///     Ok(cents)
/// }
/// assert_eq!(charge("20000").unwrap_err().kind(), "Declined");
/// assert!(!charge("twenty").unwrap_err().is_permanent());
///
/// let failure = Failure::from(anyhow::anyhow!("no route").context("cannot reach the bank"));
/// assert_eq!((failure.message(), &*failure.causes()[0]), ("cannot reach the bank", "no route"));
/// ```
// It cannot implement `Error` itself, or the conversion from every error would overlap with `From<Self>`.
#[derive(Clone, PartialEq, Eq, Encode, Decode)]
pub struct Failure {
    #[n(0)]
    kind: Box<str>,
    #[n(1)]
    message: Box<str>,
    #[n(2)]
    causes: Vec<String>,
    #[n(3)]
    permanent: bool,
    #[n(4)]
    guest: Option<Box<Frames>>,
}

/// One for a failure that came from another language, and one for each of its causes that there was room for.
#[derive(Clone, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
struct Frames(#[n(0)] Vec<Frame>);

/// What another language tells of an error besides its message.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Frame {
    /// The error's type.
    #[n(0)]
    pub kind: String,
    /// Its stack trace.
    #[n(1)]
    pub stack: Option<String>,
    /// Whether it is not worth retrying.
    #[n(2)]
    pub is_permanent: bool,
    /// Its further fields, as the guest's protocol encodes them.
    #[cbor(n(3), with = "minicbor::bytes")]
    pub properties: Vec<u8>,
}

impl Failure {
    /// The kind for a value that breaks a limit or has the wrong JSON shape.
    pub const INVALID: &str = "Invalid";
    /// The kind for an activity or an operation that panicked.
    pub const PANIC: &str = "Panic";
    /// The kind for an activity that was delivered too often without an outcome, as when it kills its worker.
    pub const TOO_MANY_DELIVERIES: &str = "TooManyDeliveries";
    /// The kind for a sub-orchestration whose id belongs to another instance.
    pub const ID_TAKEN: &str = "IdTaken";
    /// The kind for a sub-orchestration that was terminated or replaced.
    pub const TERMINATED: &str = "Terminated";
    /// The kind for an activity whose stored task is damaged, or a query of an instance whose code cannot run.
    pub const UNREADABLE: &str = "Unreadable";
    /// The kind for a call that had stalled its entity, and that an operator set aside. Its operation has not run.
    pub const SET_ASIDE: &str = "SetAside";
    /// The kind for a step or an instance that was cancelled.
    pub const CANCELLED: &str = "Cancelled";
    /// The kind for an activity or an instance that ran out of time.
    pub const TIMEOUT: &str = "Timeout";
    /// The kind for a call of an entity that was under way when its instance failed under the first release, and
    /// was then rewound. The operation runs once, and its outcome is not known.
    pub const OUTCOME_LOST: &str = "OutcomeLost";

    /// The kind for an instance whose saga could not be undone. Its message says what is owed, and a rewind goes on
    /// with that.
    pub const COMPENSATION_FAILED: &str = "CompensationFailed";

    const MOST_CAUSES: usize = 32;

    /// A failure of the given kind, which callers and retry policies can match on.
    pub fn new(kind: impl Into<String>, message: impl Into<String>) -> Self {
        Self::with_causes(kind.into(), message.into(), [])
    }

    /// Marks it as not worth retrying, whatever the policy.
    #[must_use]
    pub fn permanent(mut self) -> Self {
        self.permanent = true;
        self
    }

    /// Adds a cause at the end of its chain.
    #[must_use]
    pub fn with_cause(self, cause: impl Into<String>) -> Self {
        self.and([cause.into()])
    }

    /// What sort of failure it is.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// What happened.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The messages of its causes, nearest first.
    pub fn causes(&self) -> &[String] {
        &self.causes
    }

    /// Its stack trace, if it came from a language that gives one.
    pub fn stack_trace(&self) -> Option<&str> {
        self.frames().first()?.stack.as_deref()
    }

    /// Whether it is marked as not worth retrying.
    pub fn is_permanent(&self) -> bool {
        self.permanent
    }

    /// Whether it is of the kind [`CANCELLED`](Self::CANCELLED).
    pub fn is_cancellation(&self) -> bool {
        self.kind() == Self::CANCELLED
    }

    #[doc(hidden)]
    pub fn cancelled(what: impl fmt::Display) -> Self {
        Self::new(Self::CANCELLED, format!("{what} was cancelled")).permanent()
    }

    /// A failure from another language: its message and frame, and then those of each cause.
    #[doc(hidden)]
    pub fn from_guest(first: (String, Frame), causes: Vec<(String, Frame)>) -> Self {
        let (causes, inner): (Vec<_>, Vec<_>) = causes.into_iter().unzip();
        let failure = Self::with_causes(first.1.kind.clone(), first.0, causes);
        let used = failure.message.len() + failure.causes.iter().map(String::len).sum::<usize>();
        let (mut room, permanent) = (FAILURE_BYTES.saturating_sub(used), first.1.is_permanent);
        let frames = [first.1].into_iter().chain(inner).take(1 + failure.causes.len()).map(|mut frame| {
            frame.kind = shorten(frame.kind, NAME_BYTES);
            frame.stack = frame.stack.map(|stack| shorten(stack, room.max(64)));
            room = room.saturating_sub(frame.stack.as_ref().map_or(0, String::len));
            if frame.properties.len() > room {
                frame.properties.clear();
            }
            room -= frame.properties.len();
            frame
        });
        Self { permanent, guest: Some(Box::new(Frames(frames.collect()))), ..failure }
    }

    #[doc(hidden)]
    pub fn frames(&self) -> &[Frame] {
        self.guest.as_ref().map_or(&[], |frames| &frames.0)
    }

    /// The same failure, without this cause.
    pub(crate) fn without_cause(mut self, cause: Option<&str>) -> Self {
        self.causes.retain(|own| Some(own.as_str()) != cause);
        self
    }

    /// The same failure, with further causes at the end of its chain.
    pub(crate) fn and(self, causes: impl IntoIterator<Item = String>) -> Self {
        let chain = self.causes.into_iter().chain(causes);
        let longer = Self::with_causes(self.kind.into(), self.message.into(), chain);
        Self { permanent: self.permanent, guest: self.guest, ..longer }
    }

    fn with_causes(kind: String, message: String, chain: impl IntoIterator<Item = String>) -> Self {
        let kind = shorten(kind, NAME_BYTES);
        let message = shorten(message, FAILURE_BYTES);
        let mut room = FAILURE_BYTES - message.len();
        let mut causes = Vec::new();
        for cause in chain {
            if room < 64 || causes.len() == Self::MOST_CAUSES {
                causes.push("[shortened]".to_owned());
                break;
            }
            let cause = shorten(cause, room);
            room -= cause.len();
            causes.push(cause);
        }
        Self { kind: kind.into(), message: message.into(), causes, permanent: false, guest: None }
    }
}

/// `text`, cut to `limit` bytes with a mark at the end. The limit is at least 64.
pub(crate) fn shorten(text: String, limit: usize) -> String {
    if text.len() <= limit {
        return text;
    }
    let mark = format!("… [shortened from {} bytes]", text.len());
    format!("{}{mark}", &text[..text.floor_char_boundary(limit - mark.len())])
}

impl<E: Into<Box<dyn Error + Send + Sync>>> From<E> for Failure {
    fn from(error: E) -> Self {
        let error: Box<dyn Error + Send + Sync> = error.into();
        let chain = std::iter::successors(error.source(), |&cause| cause.source()).map(ToString::to_string);
        let invalid = error.is::<Invalid>();
        let kind = match std::any::type_name::<E>() {
            _ if invalid => Self::INVALID,
            "&str" | "alloc::string::String" | "anyhow::Error" => "Error",
            name if name.starts_with("alloc::boxed::Box<") => "Error",
            name => name,
        };
        Self { permanent: invalid, ..Self::with_causes(kind.to_owned(), error.to_string(), chain) }
    }
}

/// The message, followed by its causes.
impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.causes.iter().try_for_each(|cause| write!(f, ": {cause}"))
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}({:?})", self.kind, self.to_string())
    }
}
