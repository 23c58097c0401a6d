//! `outlast dead-letter`: lists the events and signals that could not be delivered, sends them again, and discards them.

use anyhow::Result;
use clap::{Args, Subcommand};
use outlast_client::{Client, DeadLetter, DeadLetterId, Error, InstanceId, ListDeadLetters};
use outlast_server::view;
use serde::Serialize;
use serde_json::json;

use crate::{
    output::{Exit, Format, Table, note, print, print_json},
    phrase::{self, brief},
    store::StoreArgs,
};

/// How many of its dead letters `show` has for an instance or an entity.
const MOST_SHOWN: usize = 10;
const REASON_CHARACTERS: usize = 120;

#[derive(Args)]
pub(crate) struct DeadLetters {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    format: Format,
}

#[derive(Subcommand)]
enum Command {
    /// Lists dead letters. Those of one target come together, oldest first
    List {
        /// Only those that were meant for this instance or entity
        #[arg(long, value_name = "ID")]
        target: Option<String>,
        /// The most to list, up to 1000
        #[arg(long, short = 'n', value_name = "COUNT", default_value_t = 50)]
        limit: usize,
        /// Go on after this dead letter
        #[arg(long, value_name = "LETTER")]
        after: Option<DeadLetterId>,
    },
    /// Shows a dead letter with all its data
    Show {
        /// The dead letter's id
        letter: DeadLetterId,
    },
    /// Sends dead letters to their targets again, and removes them
    Resend(Chosen),
    /// Removes dead letters for good
    Discard(Chosen),
}

#[derive(Args)]
#[group(required = true, multiple = false)]
struct Chosen {
    /// The dead letters' ids
    #[arg(value_name = "LETTER")]
    letters: Vec<DeadLetterId>,
    /// All those that were meant for this instance or entity, oldest first
    #[arg(long, value_name = "ID")]
    target: Option<String>,
}

impl DeadLetters {
    pub(crate) async fn run(self) -> Result<()> {
        let (letters, format) = (self.store.client().await?.dead_letters(), self.format);
        match self.command {
            Command::List { target, limit, after } => {
                let list = letters.list().page_size(limit).after(after);
                let page = target.into_iter().fold(list, ListDeadLetters::target).await?;
                if format.json {
                    return print_json(&view::DeadLetterPage::from(&page));
                } else if !page.dead_letters.is_empty() {
                    print(listing(&page.dead_letters))?;
                }
                match page.next {
                    Some(next) => note(format_args!("There are more. Add --after {next}")),
                    None if page.dead_letters.is_empty() => note("No dead letters found."),
                    None => {}
                }
                Ok(())
            }
            Command::Show { letter: id } => {
                let missing = || Exit::NotFound.because(format_args!("no dead letter has the id {id}"));
                let letter = letters.get(id).await?.ok_or_else(missing)?;
                format.print(&view::DeadLetter::from(&letter), || details(&letter))
            }
            Command::Resend(chosen) => {
                let count = chosen.each(&letters, async |id| letters.resend(id).await.map(drop)).await?;
                format.print(&json!({"resent": count}), || {
                    format!("{} sent again", phrase::count(count, "dead letter"))
                })
            }
            Command::Discard(chosen) => {
                let count = chosen.each(&letters, async |id| letters.discard(id).await).await?;
                format.print(&json!({"discarded": count}), || {
                    format!("{} discarded", phrase::count(count, "dead letter"))
                })
            }
        }
    }
}

impl Chosen {
    /// Stops at the first that fails, so that none overtakes another. Gives how many there were.
    async fn each(
        self,
        letters: &outlast_client::DeadLetters,
        act: impl AsyncFn(DeadLetterId) -> Result<(), Error>,
    ) -> Result<u64> {
        let (mut ids, mut after) = (self.letters, None);
        // All are listed first, because one that is sent again can come back as a new dead letter.
        while let Some(target) = &self.target {
            let page = letters.list().target(target).after(after).await?;
            ids.extend(page.dead_letters.iter().map(|letter| letter.id));
            after = page.next;
            if after.is_none() {
                break;
            }
        }
        for (done, id) in (0..).zip(&ids) {
            let stopped = |_: &Error| {
                note(format_args!("Stopped at {id}, after {}.", phrase::count(done, "dead letter")))
            };
            act(*id).await.inspect_err(stopped)?;
        }
        Ok(ids.len() as u64)
    }
}

fn listing(letters: &[DeadLetter]) -> String {
    let mut table = Table::new(&["ID", "TARGET", "NAME", "KEPT", "CAUSE", "REASON"]);
    for DeadLetter { id, target, name, at, cause, reason, .. } in letters {
        let (kept, reason) = (phrase::relative(*at), brief(reason, REASON_CHARACTERS));
        table.row([id.to_string(), target.to_string(), name.clone(), kept, cause.to_string(), reason]);
    }
    table.render()
}

fn details(letter: &DeadLetter) -> String {
    let mut table = Table::new(&[]);
    table.field("Dead letter", Some(letter.id));
    table.field("Target", Some(&letter.target));
    table.field(if letter.is_signal() { "Operation" } else { "Event" }, Some(&letter.name));
    table.field("Data", letter.data.text());
    table.field("Sender", letter.sender.as_ref());
    table.field("Cause", Some(letter.cause));
    table.field("Reason", Some(&letter.reason));
    table.field("Kept", Some(phrase::moment(letter.at)));
    table.render()
}

/// The first dead letters of an instance or an entity that is being shown.
pub(crate) struct Excerpt {
    letters: Vec<DeadLetter>,
    has_more: bool,
}

impl Excerpt {
    /// The rest of what is shown matters even if these cannot be read.
    pub(crate) async fn read(client: &Client, target: &InstanceId) -> Self {
        match client.dead_letters().list().target(target).page_size(MOST_SHOWN).await {
            Ok(page) => Self { letters: page.dead_letters, has_more: page.next.is_some() },
            Err(error) => {
                note(format_args!("warning: cannot read its dead letters: {error}"));
                Self { letters: Vec::new(), has_more: false }
            }
        }
    }

    /// The JSON object `shown`, with the field `dead_letters` if there are any.
    pub(crate) fn beside<T: Serialize>(&self, shown: T) -> impl Serialize + use<T> {
        #[derive(Serialize)]
        struct Both<T> {
            #[serde(flatten)]
            shown: T,
            #[serde(skip_serializing_if = "Vec::is_empty")]
            dead_letters: Vec<view::DeadLetter>,
        }
        Both { shown, dead_letters: self.letters.iter().map(view::DeadLetter::from).collect() }
    }

    pub(crate) fn add_to(&self, table: &mut Table) {
        let Some(first) = self.letters.first() else { return };
        let line = |DeadLetter { id, name, cause, reason, .. }: &DeadLetter| {
            format!("{id} {name} ({cause}): {}", brief(reason, REASON_CHARACTERS))
        };
        let more = if self.has_more { "… and more. " } else { "" };
        let hint = format!("{more}See `outlast dead-letter list --target={}`", phrase::quoted(&first.target));
        table.field(
            "Dead letters",
            Some(self.letters.iter().map(line).chain([hint]).collect::<Vec<_>>().join("\n")),
        );
    }
}
