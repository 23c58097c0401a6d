//! Backends broken on purpose. A named case must catch each, and cite the rule that it breaks.

use std::convert::Infallible;

use outlast_conformance::{Broken, Suite};
use outlast_core::backend::{
    Backend, BackendExt, Chunk, Claim, Claimed, Entry, Expect, Head, Hub, InboxQuery, ListQuery, Listed, Op,
    Renew, Renewal, Scan, Section, StoreError, WriteLimits, Written, async_trait,
};
use outlast_memory::Memory;

use crate::hubs::memory;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    None,
    IgnoresTheToken,
    IgnoresTaskTokens,
    AppliesHalfAChunk,
    AppliesChangesOneByOne,
    BlamesTheFirstChange,
    NeverSaysWaiting,
    ForgetsDeletions,
    HoldsLessThanDeclared,
    HoldsMoreThanDeclared,
    ReordersTheInbox,
    FiresTimersEarly,
    StopsReadingAtOneMegabyte,
    IgnoresThePageSize,
    ClaimsWithoutLeasing,
    SortsRenewals,
    SharesOneHub,
    ForgetsOnClosing,
}

struct Faulty {
    inner: Memory,
    fault: Fault,
}

#[async_trait]
impl outlast_core::backend::Layer for Faulty {
    fn inner(&self) -> &dyn Backend {
        &self.inner
    }

    fn limits(&self) -> WriteLimits {
        if self.fault == Fault::HoldsMoreThanDeclared { WriteLimits::LOWEST } else { self.inner.limits() }
    }

    async fn write(&self, chunk: Chunk) -> Result<Written, StoreError> {
        let mut changes = chunk.changes().to_vec();
        for change in &mut changes {
            match (self.fault, change.expect, &change.head) {
                (Fault::IgnoresTheToken, Expect::Held(revision, _), _) => {
                    change.expect = Expect::Revision(revision)
                }
                (Fault::IgnoresTaskTokens, ..) => change.ops.iter_mut().for_each(|op| {
                    if let Op::FinishTask(key, _) = *op {
                        *op = Op::RemoveTask(key);
                    }
                }),
                (Fault::AppliesHalfAChunk, ..) => change.ops.truncate(change.ops.len().div_ceil(2)),
                (Fault::ForgetsDeletions, _, Head::Delete) => change.head = Head::Keep,
                _ => {}
            }
        }
        if self.fault == Fault::AppliesChangesOneByOne {
            for (at, change) in changes.into_iter().enumerate() {
                if let Written::Refused(_) = self.inner.write(change.into()).await? {
                    return Ok(Written::Refused(vec![at]));
                }
            }
            return Ok(Written::Applied { waiting: true });
        }
        if self.fault == Fault::HoldsLessThanDeclared {
            let actual = WriteLimits::new(2048, (4 << 20) - 1, 256 << 10)?;
            return Backend::write(&self.inner.clone().with_limits(actual), chunk).await;
        }
        Ok(match (self.fault, self.inner.write(Chunk::new(changes)).await?) {
            (Fault::BlamesTheFirstChange, Written::Refused(_)) => Written::Refused(vec![0]),
            (Fault::NeverSaysWaiting, Written::Applied { .. }) => Written::Applied { waiting: false },
            (_, written) => written,
        })
    }

    async fn inbox(&self, query: InboxQuery) -> Result<Vec<Entry>, StoreError> {
        if self.fault == Fault::FiresTimersEarly {
            return self.inner.scan(Section::Inbox, Scan::new(query.instance, query.limit)).await;
        }
        let mut entries = self.inner.inbox(query).await?;
        if self.fault == Fault::ReordersTheInbox {
            entries.sort_by_key(|entry| entry.key.index.to_string().into_bytes().pop());
        }
        Ok(entries)
    }

    async fn scan(&self, section: Section, scan: Scan) -> Result<Vec<Entry>, StoreError> {
        let (mut entries, mut bytes) = (self.inner.scan(section, scan).await?, 0);
        entries.retain(|entry| {
            bytes += entry.body.len();
            self.fault != Fault::StopsReadingAtOneMegabyte || bytes <= 1 << 20
        });
        Ok(entries)
    }

    async fn list(&self, mut query: ListQuery) -> Result<Listed, StoreError> {
        query.limit += usize::from(self.fault == Fault::IgnoresThePageSize);
        self.inner.list(query).await
    }

    async fn claim(&self, mut claim: Claim) -> Result<Claimed, StoreError> {
        if self.fault == Fault::ClaimsWithoutLeasing {
            claim.lease = std::time::Duration::ZERO;
        }
        self.inner.claim(claim).await
    }

    async fn renew(&self, mut renew: Renew) -> Result<Vec<Renewal>, StoreError> {
        if self.fault == Fault::SortsRenewals {
            renew.leases.sort();
        }
        self.inner.renew(renew).await
    }
}

fn run(fault: Fault, case: &str) -> Result<(), Broken> {
    let only_hub = Memory::new();
    let suite = Suite::new(move |hub: Hub| {
        let inner = match fault {
            Fault::SharesOneHub => only_hub.clone(),
            Fault::ForgetsOnClosing => Memory::new(),
            _ => memory(&hub),
        };
        async move { Ok::<_, Infallible>(Faulty { inner, fault }) }
    });
    suite.run(&format!("contract::{case}"))
}

macro_rules! caught {
    ($($test:ident: $fault:ident by $case:literal citing $rule:literal;)*) => {$(
        #[test]
        fn $test() {
            run(Fault::None, $case).expect("the case must pass without the fault");
            let broken = run(Fault::$fault, $case).expect_err("the case must catch the fault");
            assert!(broken.rule.contains($rule), "{broken}");
            let message = broken.to_string();
            assert!([$case, broken.rule, &broken.seen].iter().all(|part| message.contains(part)), "{message}");
        }
    )*};
}

caught! {
    ignoring_the_fencing_token_is_caught: IgnoresTheToken
        by "guards::held_needs_the_revision_and_the_token" citing "fencing token match";
    letting_a_stale_holder_write_is_caught: IgnoresTheToken
        by "leases::a_takeover_fences_the_old_holder" citing "the old fencing token";
    ignoring_a_tasks_token_is_caught: IgnoresTaskTokens
        by "tasks::a_takeover_fences_the_old_holder" citing "a task's old fencing token";
    applying_half_a_chunk_is_caught: AppliesHalfAChunk
        by "atomicity::an_applied_chunk_is_stored_whole" citing "stored whole";
    keeping_half_a_refused_chunk_is_caught: AppliesChangesOneByOne
        by "atomicity::one_failed_guard_stops_every_instance" citing "none of the chunk is stored";
    blaming_the_wrong_change_is_caught: BlamesTheFirstChange
        by "atomicity::a_refusal_names_only_failed_changes" citing "and no other";
    hiding_a_waiting_message_is_caught: NeverSaysWaiting
        by "inbox::a_write_reports_what_waits" citing "`waiting` is true";
    forgetting_a_deletion_is_caught: ForgetsDeletions
        by "guards::deleting_a_head_leaves_the_rest" citing "A deleted head";
    holding_less_than_declared_is_caught: HoldsLessThanDeclared
        by "limits::a_chunk_can_have_the_declared_bytes" citing "declared limits";
    accepting_more_than_declared_is_caught: HoldsMoreThanDeclared
        by "limits::a_chunk_past_a_limit_is_rejected" citing "one past a declared limit";
    reordering_an_inbox_is_caught: ReordersTheInbox
        by "inbox::messages_keep_their_order" citing "in the order they arrived";
    firing_a_timer_early_is_caught: FiresTimersEarly
        by "inbox::timers_are_never_early" citing "never earlier";
    cutting_a_read_short_is_caught: StopsReadingAtOneMegabyte
        by "limits::large_reads_come_back_whole" citing "only when there are no more";
    overfilling_a_page_is_caught: IgnoresThePageSize
        by "listing::heads_are_listed_newest_first" citing "pages of at most `limit`";
    handing_an_item_to_two_claims_is_caught: ClaimsWithoutLeasing
        by "leases::a_lease_keeps_claims_away" citing "No claim takes it before";
    answering_renewals_out_of_order_is_caught: SortsRenewals
        by "renewals::renewals_answer_in_order" citing "in the order given";
    mixing_hubs_is_caught: SharesOneHub
        by "connections::hubs_share_nothing" citing "Hubs share nothing";
    losing_data_on_closing_is_caught: ForgetsOnClosing
        by "connections::everything_outlasts_its_connection" citing "opened again";
}

#[test]
fn a_store_that_does_not_open_fails_with_its_own_words() {
    let suite = Suite::new(|_| async { Err::<Memory, _>("no such file") });
    let broken = suite.run("contract::guards::an_unknown_instance_reads_as_empty").unwrap_err();
    assert!(broken.rule.contains("opens") && broken.seen.contains("no such file"), "{broken}");
}

#[test]
#[should_panic(expected = "has no case called")]
fn an_unknown_case_does_not_pass() {
    let _ = run(Fault::None, "guards::no_such_case");
}
