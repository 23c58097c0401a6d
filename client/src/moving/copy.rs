//! Makes a closed target hold exactly what a source holds, whatever an earlier run has left in it.
//!
//! No cursor is kept. A run passes over the heads that have the source's revision, then compares everything,
//! removes what differs, and goes round again. That also mends what a lagging listing or a late write has caused.

use futures_util::future::try_join_all;
use outlast_core::{
    InstanceId,
    backend::{Key, Recount},
    engine::{Store, guest::roster},
};

use super::{
    AT_ONCE, MoveError, Mover, Stage, Totals,
    file::FileReader,
    load::{Loaded, Target},
    piece::{Digest, Leeway, Piece},
    read::{Heads, HubReader, Rest, store_time},
};

const MOST_ROUNDS: usize = 3;
/// How often to read the target's listing while it is short, which takes about half a minute in all.
const MOST_LOOKS: u32 = 48;

pub(super) enum Source<'a, 'f> {
    Hub(HubReader<'a>),
    File(&'a mut FileReader<'f>),
}

impl Source<'_, '_> {
    pub(super) async fn rewind(&mut self) -> Result<(), MoveError> {
        match self {
            Self::Hub(hub) => *hub = HubReader::new(hub.store),
            Self::File(file) => file.rewind().await?,
        }
        Ok(())
    }

    pub(super) async fn next(&mut self) -> Result<Option<Piece>, MoveError> {
        match self {
            Self::Hub(hub) => hub.next().await,
            Self::File(file) => file.next().await,
        }
    }
}

#[derive(Clone, Copy)]
enum Pass {
    Load,
    Compare(Leeway),
}

/// What a pass remembers of one id, from one piece to the next.
#[derive(Default)]
struct Visit {
    loaded: Loaded,
    digest: Digest,
}

impl Mover {
    pub(super) async fn copy(
        &self,
        mut source: Source<'_, '_>,
        target: Target<'_>,
    ) -> Result<Totals, MoveError> {
        let (store, no_task) = (target.store, Recount::new(roster::holder(), Key::MIN, 0));
        let keeps_deliveries = store.retry(|| store.backend().recount(no_task.clone())).await?;
        let mut round = 1;
        loop {
            self.walk(&mut source, target, Pass::Load).await?;
            let leeway = Leeway { overdue_at: store_time(store).await?, keeps_deliveries };
            match self.walk(&mut source, target, Pass::Compare(leeway)).await? {
                (totals, None) => {
                    let hub = if let Source::Hub(hub) = &source { Some(hub.store) } else { None };
                    return await_listing(hub, target, totals.heads()).await.map(|()| totals);
                }
                (_, Some(id)) if round == MOST_ROUNDS => {
                    return Err(MoveError::Unverified(format!("{id:?} still differs after {round} copies")));
                }
                _ => round += 1,
            }
        }
    }

    /// Gives what the source holds, and an id that was found to differ.
    async fn walk(
        &self,
        source: &mut Source<'_, '_>,
        target: Target<'_>,
        pass: Pass,
    ) -> Result<(Totals, Option<InstanceId>), MoveError> {
        let stage = if matches!(pass, Pass::Load) { Stage::Copying } else { Stage::Verifying };
        let (mut totals, mut differing) = (Totals::default(), None);
        let (mut small, mut large) = (Vec::new(), Visit::default());
        source.rewind().await?;
        loop {
            let piece = source.next().await?;
            // Ids of one piece go side by side, and the pieces of a larger one in turn.
            if piece.is_none() || small.len() == AT_ONCE {
                let visits = small.drain(..).map(|piece| visit_whole(target, pass, piece));
                differing = try_join_all(visits).await?.into_iter().flatten().next().or(differing);
            }
            let Some(piece) = piece else { return Ok((totals, differing)) };
            totals.add(&piece);
            self.report(stage, &totals);
            if piece.is_first && piece.is_last {
                small.push(piece);
                continue;
            } else if piece.is_first {
                large = Visit::default();
            }
            differing = large.take(target, pass, piece).await?.or(differing);
        }
    }
}

async fn visit_whole(target: Target<'_>, pass: Pass, piece: Piece) -> Result<Option<InstanceId>, MoveError> {
    Visit::default().take(target, pass, piece).await
}

impl Visit {
    /// Gives the id if it differs in the target, from which it has then been removed.
    async fn take(
        &mut self,
        target: Target<'_>,
        pass: Pass,
        piece: Piece,
    ) -> Result<Option<InstanceId>, MoveError> {
        let Pass::Compare(leeway) = pass else {
            return target.load(&mut self.loaded, piece).await.map(|()| None);
        };
        self.digest.add(&piece, leeway);
        if !piece.is_last || self.digest == digest(target.store, &piece.id, leeway).await? {
            return Ok(None);
        }
        target.remove(&piece.id).await?;
        Ok(Some(piece.id))
    }
}

async fn digest(store: &Store, id: &InstanceId, leeway: Leeway) -> Result<Digest, MoveError> {
    let mut digest = Digest::default();
    let mut rest = Some(Rest::whole(id.clone(), store.instance(id).await?.as_ref()));
    while let Some(unread) = rest {
        let read = unread.read(store).await?;
        digest.add(&read.piece, leeway);
        rest = read.rest;
    }
    Ok(digest)
}

/// Waits until the target lists `expected` heads, and removes those that were purged from `source` after an
/// earlier run had copied them.
async fn await_listing(source: Option<&Store>, target: Target<'_>, expected: u64) -> Result<(), MoveError> {
    let mut listed = 0;
    for attempt in 0..MOST_LOOKS {
        let mut walk = Heads::default();
        listed = 0;
        loop {
            let heads = walk.next(target.store).await?;
            if heads.is_empty() {
                break;
            }
            for heads in heads.chunks(AT_ONCE) {
                let kept = try_join_all(heads.iter().map(|head| keep(source, target, &head.id))).await?;
                listed += kept.into_iter().map(u64::from).sum::<u64>();
            }
        }
        if listed == expected {
            return Ok(());
        } else if listed > expected {
            break;
        }
        target.store.back_off(attempt).await;
    }
    Err(MoveError::Unverified(format!(
        "the target lists {listed} instances, schedules and entities, and the source has {expected}"
    )))
}

async fn keep(source: Option<&Store>, target: Target<'_>, id: &InstanceId) -> Result<bool, MoveError> {
    match source {
        Some(source) if source.instance(id).await?.is_none() => target.remove(id).await.map(|()| false),
        _ => Ok(true),
    }
}
