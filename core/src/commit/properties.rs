//! Properties of the planner, for any limits and any turn.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use proptest::{prelude::*, test_runner::RngSeed};

use super::{
    effect::{Effect, Outgoing, Source},
    parcel::{Parcel, page_bytes},
    plan::{self, Draft, HandOff},
};
use crate::{
    HistoryEvent, InstanceId, Payload, Timestamp,
    backend::{Change, Chunk, Expect, Key, Op, Route, TaskStart, WriteLimits},
    format::Message,
    history::Log,
};

fn limits() -> impl Strategy<Value = WriteLimits> {
    (4..120_usize, 1024..9000_usize, 1024..9000_usize)
        .prop_map(|(items, write, item)| WriteLimits::new(items, write, item).unwrap())
}

fn id(n: usize) -> InstanceId {
    InstanceId::generated(format!("instance-{n}"))
}

/// A body that carries `n`, and is `share` thousandths of the largest allowed.
fn body(n: usize, share: usize, limits: WriteLimits) -> bytes::Bytes {
    let mut bytes = n.to_be_bytes().to_vec();
    bytes.resize((limits.bytes_per_item() * share / 1000).max(8), 0);
    bytes.into()
}

fn number(op: &Op) -> Option<usize> {
    let (Op::PutPage(_, body) | Op::SetTimer(_, body) | Op::Post(body) | Op::AddTask { body, .. }) = op
    else {
        return None;
    };
    body.first_chunk().copied().map(usize::from_be_bytes)
}

/// Instance 0 is the writer.
fn effect(n: usize, (kind, target, share): (u8, usize, usize), limits: WriteLimits) -> Effect {
    let (key, body) = (Key::new(1, n as i64), body(n, share, limits));
    match kind {
        0 => Effect::Own(Op::SetTimer(key, body)),
        1 => Effect::Activity(
            n as u32,
            Op::AddTask { key, route: Route::new("route"), body, start: TaskStart::At(0) },
        ),
        _ => Effect::Send(Box::new(Outgoing {
            parcel: Parcel::ready(Change::new(id(target), Expect::Open).op(Op::Post(body))),
            source: Source::Message(
                Message::new(Timestamp::EPOCH, None, HistoryEvent::TimerFired { step: 1 }),
                None,
            ),
        })),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn batches_fit_and_keep_every_op_in_order(limits in limits(), shares in prop::collection::vec(0..=1000_usize, 0..200)) {
        let ops = shares.iter().enumerate().map(|(n, &share)| Op::PutPage(Key::new(1, n as i64), body(n, share, limits)));
        let batches = plan::batches(ops.collect(), limits);
        for batch in &batches {
            prop_assert_eq!(Chunk::from(Change::new(id(0), Expect::Open).ops(batch.clone())).validate(limits), Ok(()));
        }
        prop_assert!(batches.iter().flatten().filter_map(number).eq(0..shares.len()));
    }

    #[test]
    fn drafts_fit_and_send_every_effect_once_and_in_order(
        limits in limits(),
        shapes in prop::collection::vec((0..4_u8, 0..6_usize, prop_oneof![0..20_usize, 0..=1000_usize]), 0..200),
    ) {
        let effects: Vec<_> = shapes.iter().enumerate().map(|(n, &shape)| effect(n, shape, limits)).collect();
        let start = TaskStart::Leased(crate::backend::Token([0; 16]), Duration::from_secs(1));
        let (mut cursor, mut received) = (0, BTreeMap::<InstanceId, Vec<usize>>::new());
        while cursor < effects.len() {
            let draft = Draft::fill(&id(0), Vec::new(), &effects[cursor..], &HandOff { steps: &[1, 2], start }, limits);
            prop_assert!(draft.taken > 0, "a draft made no progress");
            let chunk = Chunk::new([Change::new(id(0), Expect::Open).ops(draft.own)].into_iter().chain(draft.others));
            prop_assert_eq!(chunk.validate(limits), Ok(()));
            prop_assert_eq!(chunk.items() - chunk.changes().len(), draft.taken);
            for change in chunk.changes() {
                received.entry(change.instance.clone()).or_default().extend(change.ops.iter().filter_map(number));
            }
            cursor += draft.taken;
        }
        for target in 0..6 {
            let wanted = shapes.iter().enumerate().filter(|(_, shape)| target == if shape.0 < 2 { 0 } else { shape.1 });
            prop_assert_eq!(received.remove(&id(target)).unwrap_or_default(), Vec::from_iter(wanted.map(|(n, _)| n)));
        }
    }

    #[test]
    fn a_history_is_cut_into_pages_that_fit_and_no_event_moves(
        turns in prop::collection::vec((limits(), prop::collection::vec(0..3000_usize, 1..5)), 1..12),
    ) {
        let (mut log, mut pages, mut placed) = (Log::default(), Vec::new(), Vec::new());
        for (limits, sizes) in turns {
            let event = |&size| HistoryEvent::Completed { output: Payload::from_text(&"x".repeat(size)) };
            let events: Vec<_> = sizes.iter().map(event).collect();
            let appended = log.append(&events, page_bytes(limits));
            for (page, bytes) in appended.pages {
                prop_assert!(page as usize == pages.len() && bytes.len() <= limits.bytes_per_item());
                pages.push(Arc::<[u8]>::from(&*bytes));
            }
            placed.extend(appended.spans.into_iter().zip(events));
        }
        pages.push(log.tail.into());
        for (span, event) in placed {
            let stream = pages[span.at.page as usize..].concat();
            let bytes = &stream[span.at.offset as usize..][4..span.len];
            prop_assert_eq!(crate::format::codec::decode_bare::<HistoryEvent>("it", bytes).unwrap(), event);
        }
    }
}
