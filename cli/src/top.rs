//! `outlast top`: counts by status, and the work that waits for a worker.

use std::{
    io::{self, IsTerminal},
    time::Duration,
};

use anyhow::{Result, ensure};
use clap::Args;
use outlast_client::{Backlog, Counts, Status, Timestamp};
use outlast_server::view;

use crate::{
    output::{Format, Table, safe, write},
    parse, phrase,
    store::StoreArgs,
};

/// Work that has been due for this long is not just between two claims.
pub(crate) const OVERDUE: Duration = Duration::from_secs(2);
const USUAL_INTERVAL: Duration = Duration::from_secs(2);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
/// So that the live view fits a screen of 24 lines.
const LIVE_ROWS: usize = 12;

#[derive(Args)]
pub(crate) struct Top {
    /// Print the numbers once. Without a terminal, or with --json, that is the default
    #[arg(long)]
    once: bool,
    /// Read them again this often, until interrupted. On a terminal the default is 2s
    #[arg(long, value_name = "DURATION", conflicts_with = "once", value_parser = interval)]
    interval: Option<Duration>,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    format: Format,
}

fn interval(text: &str) -> Result<Duration> {
    let interval = parse::duration(text)?;
    ensure!(interval >= SHORTEST_INTERVAL, "expected at least {SHORTEST_INTERVAL:?}");
    Ok(interval)
}

impl Top {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.store.client().await?;
        let is_live = io::stdout().is_terminal() && !self.once && !self.format.json;
        let mut counts = Ok(client.counts().await?);
        if is_live {
            write("\x1b[2J")?;
        }
        loop {
            if is_live {
                // An outage is when people watch, so the view outlasts it.
                let text = counts.map_or_else(
                    |error| safe(format_args!("error: {error}")),
                    |counts| describe(&counts, LIVE_ROWS),
                );
                let screen = format!("{} UTC. Ctrl-C quits.\n\n{text}\n", phrase::time(Timestamp::now()));
                // Each line overwrites the last one in its place, which does not flicker.
                write(format_args!("\x1b[H{}\x1b[J", screen.replace('\n', "\x1b[K\n")))?;
            } else {
                let counts = counts?;
                self.format.print(&view::Counts::from(&counts), || describe(&counts, usize::MAX))?;
            }
            let Some(interval) = self.interval.or(is_live.then_some(USUAL_INTERVAL)) else { return Ok(()) };
            tokio::time::sleep(interval).await;
            counts = client.counts().await;
        }
    }
}

fn describe(counts: &Counts, most_rows: usize) -> String {
    let (mut statuses, more) = (Table::new(&[]), if counts.is_exact { "" } else { "+" });
    statuses.row(Status::ALL.iter().map(|status| status.to_string().to_uppercase()));
    statuses.row(Status::ALL.iter().map(|status| format!("{}{more}", counts.of(*status))));
    let mut parts = vec![statuses.render(), backlog(&counts.backlog, most_rows)];
    let mut notes = Vec::new();
    if !counts.is_exact {
        notes.push("This store cannot count, so only its newest instances were.");
    }
    if counts.backlog.iter().any(|backlog| backlog.waited >= OVERDUE) {
        notes.push("Work that waits long has no worker with its code and queue, or too few.");
    }
    if counts.of(Status::Failed) + counts.of(Status::Stalled) > 0 {
        notes.push("To see which need help: outlast list --status failed,stalled");
    }
    parts.extend((!notes.is_empty()).then(|| notes.join("\n")));
    parts.join("\n\n")
}

/// What has waited longest comes first.
fn backlog(backlog: &[Backlog], most_rows: usize) -> String {
    if backlog.is_empty() {
        return "No work is waiting for a worker.".to_owned();
    }
    let mut rows: Vec<_> = backlog.iter().collect();
    rows.sort_by_key(|row| std::cmp::Reverse(row.waited));
    let mut table = Table::new(&["BACKLOG", "NAME", "QUEUE", "DUE", "OLDEST"]);
    for row in rows.iter().take(most_rows) {
        let due = row.due.map_or("some".to_owned(), |due| due.to_string());
        let name = if row.name.is_empty() { "-" } else { &row.name };
        table.row([&row.kind.to_string(), name, &row.queue, &due, &phrase::length(row.waited)]);
    }
    match rows.len().saturating_sub(most_rows) {
        0 => table.render(),
        rest => format!("{}\n… and {rest} more, which --once shows", table.render()),
    }
}
