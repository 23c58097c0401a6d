//! `outlast entity`: shows and signals entities.

use anyhow::Result;
use clap::{Args, Subcommand};
use outlast_client::{Entity, EntitySummary, Error, ListEntities, Operation, PageToken, Timestamp};
use outlast_core::engine::entity::{entity_parts, parse_entity_id};
use outlast_server::view;
use serde::Serialize;
use serde_json::json;

use crate::{
    dead_letter::Excerpt,
    input::{self, Json},
    output::{Exit, Format, Table, safe, spinner},
    pages::{Listing, Paging},
    parse, phrase,
    store::StoreArgs,
};

#[derive(Args)]
pub(crate) struct Entities {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    format: Format,
}

#[derive(Subcommand)]
enum Command {
    /// Lists entities, newest first
    List {
        /// Only those of this name
        #[arg(long)]
        name: Option<String>,
        /// Only those whose id starts with this, such as @counter@eu-
        #[arg(long, value_name = "TEXT")]
        id_prefix: Option<String>,
        #[command(flatten)]
        paging: Paging,
    },
    /// Shows an entity's state, and who has locked it
    Show {
        /// The entity, as @NAME@KEY
        id: String,
    },
    /// Sends an entity an operation, and does not wait for it to run
    Signal {
        /// The entity, as @NAME@KEY. It need not exist
        id: String,
        /// The operation
        operation: String,
        /// Its input: JSON, @FILE, or - for standard input
        #[arg(long, value_name = "JSON|@FILE|-", allow_negative_numbers = true)]
        input: Option<String>,
        /// Run it at this time: 2h for two hours from now, or a date
        #[arg(long, value_name = "TIME", value_parser = parse::future)]
        at: Option<Timestamp>,
        /// An idempotency key. For seven days, sending the operation again with this key does nothing
        #[arg(long)]
        key: Option<String>,
    },
    /// Has a stalled entity tried again now
    Resume {
        /// The entity, as @NAME@KEY
        id: String,
    },
    /// Sets aside the operation that has stalled an entity: a signal becomes a dead letter, and a call fails
    SetAside {
        /// The entity, as @NAME@KEY
        id: String,
    },
    /// Removes entities that hold nothing, and releases locks whose holders are gone
    Clean,
}

impl Entities {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.store.client().await?;
        let (entities, format) = (client.entities(), self.format);
        match self.command {
            Command::List { name, id_prefix, paging } => {
                // One that has no state yet may be the very one that is stuck.
                let list = name.into_iter().fold(entities.list().with_empty(), ListEntities::name);
                paging.print(id_prefix.into_iter().fold(list, ListEntities::id_prefix), format).await
            }
            Command::Show { id } => {
                let missing = || Exit::NotFound.because(format_args!("no entity has the id {id:?}"));
                let found = entities.get(&id).await?.ok_or_else(missing)?;
                let state = entities.payload(Ok(found.id.clone())).await?;
                let letters = Excerpt::read(&client, &found.id).await;
                format.print(&letters.beside(view::Entity::new(&found, state.clone())), || {
                    let mut table = Table::new(&[]);
                    table.field("Entity", Some(&found.id));
                    table.field("State", Some(state.text().unwrap_or("none")));
                    table.field("Stalled", found.stall_reason.as_ref());
                    table.field("Locked by", found.locked_by.as_ref());
                    table.field("Backlog", Some(found.backlog).filter(|backlog| *backlog > 0));
                    table.field("Changed", Some(phrase::moment(found.updated_at)));
                    letters.add_to(&mut table);
                    table.render() + &advice(&found)
                })
            }
            Command::Signal { id, operation, input, at, key: idempotency_key } => {
                let id = parse_entity_id(&id).map_err(Error::from)?;
                let (name, key) = entity_parts(&id).unwrap_or_default();
                let target = Operation::<(), Json, ()>::named(Entity::named(name), &operation).key(key);
                let target = at.into_iter().fold(target, outlast_client::Target::at);
                let input = input::read(input.as_deref())?;
                match idempotency_key {
                    Some(key) => entities.signal_once(target, input, key).await?,
                    None => entities.signal(target, input).await?,
                }
                format.print(&json!({"id": id.as_str()}), || safe(format_args!("{id}: sent {operation}")))
            }
            Command::Resume { id } => {
                entities.resume(&id).await?;
                format.print(&json!({"id": id}), || safe(format_args!("{id}: resumed")))
            }
            Command::SetAside { id } => {
                let operation = entities.set_aside(&id).await?;
                format.print(&view::BlockingOperation::from(&operation), || {
                    let outcome = match &operation.caller {
                        Some(caller) => format!("The call by {caller} has failed"),
                        None => "It is now a dead letter".to_owned(),
                    };
                    safe(format_args!("{id}: set {} aside. {outcome}", operation.name))
                })
            }
            Command::Clean => {
                let spinner = spinner("Cleaning");
                let cleaned = entities.clean().await?;
                drop(spinner);
                let (removed, released) = (cleaned.removed, cleaned.released);
                format.print(&json!({"removed": removed, "released": released}), || {
                    format!("{removed} removed, {released} released")
                })
            }
        }
    }
}

/// Commands to paste for a stalled entity, each with its reason as a shell's comment.
fn advice(entity: &EntitySummary) -> String {
    if entity.stall_reason.is_none() {
        return String::new();
    }
    let (id, mut table) = (phrase::argument(&entity.id), Table::new(&[]));
    table.row([
        &format!("outlast entity resume {id}"),
        "# once the code is fixed or rolled back, try again now",
    ]);
    table.row([&format!("outlast entity set-aside {id}"), "# or take the operation out of the way"]);
    format!("\n\n{}", table.render())
}

impl Listing for ListEntities {
    type Item = EntitySummary;
    const PLURAL: &str = "entities";

    async fn page(
        &self,
        size: usize,
        after: Option<PageToken>,
    ) -> Result<(Vec<EntitySummary>, Option<PageToken>), Error> {
        self.clone().page_size(size).after(after).await.map(|page| (page.entities, page.next))
    }

    fn id(entity: &EntitySummary) -> &str {
        &entity.id
    }

    fn json(entity: &EntitySummary) -> impl Serialize {
        view::EntitySummary::from(entity)
    }

    async fn table(&self, entities: &[EntitySummary], has_header: bool) -> String {
        let header = ["ID", "CHANGED", "BACKLOG", "DETAIL"];
        let mut table = Table::new(if has_header { &header } else { &[] });
        for found in entities {
            let detail = match (&found.stall_reason, &found.locked_by) {
                (Some(reason), _) => format!("stalled: {}", phrase::brief(reason, 80)),
                (None, Some(holder)) => format!("locked by {holder}"),
                (None, None) => if found.has_state { "" } else { "has no state" }.to_owned(),
            };
            table.row([
                found.id.to_string(),
                phrase::relative(found.updated_at),
                found.backlog.to_string(),
                detail,
            ]);
        }
        table.render()
    }
}
