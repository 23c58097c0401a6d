//! Prints a listing a page at a time, so that one of any length takes little memory.

use anyhow::Result;
use clap::Args;
use outlast_client::{Error, PageToken};
use serde::Serialize;

use crate::{
    output::{Format, note, print, safe, safe_json, write},
    phrase::quoted,
};

const PAGE: u64 = 1000;

#[derive(Args)]
pub(crate) struct Paging {
    /// The most to list
    #[arg(long, short = 'n', value_name = "COUNT", default_value_t = 50, value_parser = clap::value_parser!(u64).range(1..))]
    limit: u64,
    /// List every match
    #[arg(long, conflicts_with = "limit")]
    all: bool,
    /// Go on from where an earlier listing stopped
    #[arg(long, value_name = "TOKEN")]
    after: Option<PageToken>,
    /// Print only ids, one on each line
    #[arg(long, short, conflicts_with = "json")]
    quiet: bool,
}

/// A kind of thing that can be listed.
pub(crate) trait Listing {
    type Item;
    /// What they are called, which is also their key in JSON.
    const PLURAL: &str;

    async fn page(
        &self,
        size: usize,
        after: Option<PageToken>,
    ) -> Result<(Vec<Self::Item>, Option<PageToken>), Error>;
    fn id(item: &Self::Item) -> &str;
    fn json(item: &Self::Item) -> impl Serialize;
    async fn table(&self, items: &[Self::Item], has_header: bool) -> String;
}

impl Paging {
    pub(crate) async fn print<L: Listing>(&self, listing: L, format: Format) -> Result<()> {
        let limit = if self.all { u64::MAX } else { self.limit };
        let (mut listed, mut next) = (0, self.after.clone());
        // It is held back until a page has come, so that a refusal leaves no half of a document.
        let mut opening = format!("{{\"{}\":[", L::PLURAL);
        loop {
            let items;
            (items, next) = listing.page(PAGE.min(limit - listed) as usize, next).await?;
            if items.is_empty() {
                // When few match among many, a page can be empty and not be the last.
            } else if format.json {
                let json = items
                    .iter()
                    .map(|item| serde_json::to_string(&L::json(item)))
                    .collect::<Result<Vec<_>, _>>()?;
                let lead = if listed == 0 { std::mem::take(&mut opening) } else { ",".to_owned() };
                write(lead + &safe_json(&json.join(",")))?;
            } else if self.quiet {
                print(items.iter().map(|item| safe(L::id(item))).collect::<Vec<_>>().join("\n"))?;
            } else {
                print(listing.table(&items, listed == 0).await)?;
            }
            listed += items.len() as u64;
            if next.is_none() || listed >= limit {
                break;
            }
        }
        let next = next.map(|token| token.to_string());
        match next {
            _ if format.json => {
                print(format_args!("{opening}],\"next\":{}}}", safe_json(&serde_json::to_string(&next)?)))?
            }
            Some(token) => note(format_args!("There are more. Add --all, or --after {}", quoted(&token))),
            None if listed == 0 && !self.quiet => note(format_args!("No {} found.", L::PLURAL)),
            None => {}
        }
        Ok(())
    }
}
