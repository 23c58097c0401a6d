//! The first level: the rules of the `Backend` trait.

pub(crate) mod atomicity;
pub(crate) mod connections;
pub(crate) mod guards;
pub(crate) mod inbox;
pub(crate) mod leases;
pub(crate) mod limits;
pub(crate) mod listing;
pub(crate) mod names;
pub(crate) mod pages;
pub(crate) mod queues;
pub(crate) mod renewals;
pub(crate) mod tasks;
pub(crate) mod upkeep;
pub(crate) mod waking;

/// Hands the list of this level's cases to the macro `$then`.
#[doc(hidden)]
#[macro_export]
macro_rules! __contract_cases {
    ([$($then:tt)*] $level:ident) => {
        $($then)*! {
            $level
            atomicity {
                an_applied_chunk_is_stored_whole,
                one_failed_guard_stops_every_instance,
                one_failed_op_stops_its_whole_change,
                a_refusal_names_only_failed_changes,
                guards_see_the_state_before_the_chunk,
                a_refused_chunk_spares_its_neighbours,
                crossing_chunks_both_apply,
                a_guard_holds_until_its_chunk_is_stored,
                a_dropped_write_is_whole_or_absent,
            }
            connections {
                another_connection_sees_each_write_at_once,
                everything_outlasts_its_connection,
                a_new_hub_can_be_opened_by_many_at_once,
                hubs_share_nothing,
                a_write_wakes_this_process,
            }
            guards {
                an_unknown_instance_reads_as_empty,
                absent_holds_only_without_a_head,
                open_follows_the_last_state,
                revision_is_compared_exactly,
                held_needs_the_revision_and_the_token,
                any_leaves_the_head_be,
                an_update_changes_only_what_it_names,
                deleting_a_head_leaves_the_rest,
                a_repeated_chunk_is_refused,
                one_of_many_racing_writers_wins,
            }
            inbox {
                messages_keep_their_order,
                concurrent_senders_each_keep_their_order,
                a_post_goes_above_what_its_chunk_removes,
                messages_come_before_timers_with_a_limit_each,
                a_timer_is_replaced_and_removed_by_its_key,
                timers_are_never_early,
                a_write_reports_what_waits,
                a_claim_reports_what_waits,
            }
            leases {
                a_lease_keeps_claims_away,
                keeping_a_lease_keeps_its_token_and_expiry,
                an_expired_lease_holds_until_it_is_taken,
                a_takeover_fences_the_old_holder,
                a_seizure_fences_the_old_holder,
                deliveries_count_claims_since_the_last_outcome,
            }
            limits {
                a_chunk_can_have_the_declared_items,
                a_chunk_can_have_the_declared_bytes,
                an_item_can_have_the_declared_bytes,
                a_chunk_past_a_limit_is_rejected,
                a_malformed_chunk_is_rejected,
                large_reads_come_back_whole,
                large_heads_are_all_listed,
            }
            listing {
                heads_are_listed_newest_first,
                a_page_starts_below_its_cursor,
                no_filter_passes_over_a_match,
                the_listing_follows_updates,
            }
            names {
                odd_ids_stay_apart,
                odd_routes_stay_apart,
            }
            pages {
                pages_are_put_and_removed,
                an_insert_needs_a_free_key,
                removing_nothing_is_no_fault,
                sections_do_not_share_keys,
                scans_keep_key_order_range_and_limit,
                bodies_are_opaque,
            }
            queues {
                a_queue_shows_its_earliest_item,
                every_queue_under_a_prefix_is_reported,
                replies_tell_the_time_by_one_clock,
                a_head_moves_with_its_route,
                claims_take_the_earliest_first,
                a_claim_keeps_to_each_quota,
                racing_claims_take_each_item_once,
                a_claim_and_a_late_holder_never_both_win,
            }
            renewals {
                a_renewal_extends_even_an_expired_lease,
                renewals_answer_in_order,
                thousands_renew_in_one_call,
                a_renewal_and_its_holders_write_both_succeed,
            }
            tasks {
                a_task_is_added_claimed_and_finished,
                a_task_is_never_claimed_early,
                a_task_can_start_leased,
                a_takeover_fences_the_old_holder,
                handing_back_is_no_delivery,
                an_update_extends_the_lease,
                progress_outlives_the_lease,
                a_cancelled_task_says_so,
                adding_replaces_the_whole_task,
                a_removed_task_stays_removed,
                a_result_sent_many_times_counts_once,
            }
            upkeep {
                a_new_hub_has_nothing_to_count_and_a_sound_schema,
                a_recount_sets_deliveries_or_says_that_it_cannot,
            }
            waking {
                a_message_wakes_a_listening_head,
                a_release_sees_the_inbox_that_its_chunk_leaves,
                the_earliest_arrival_sets_the_due_time,
                a_head_is_never_claimed_early,
                messages_do_not_bring_a_set_time_forward,
                a_parked_head_gathers_messages,
                a_release_that_races_an_arrival_leaves_the_head_due,
            }
        }
    };
}
