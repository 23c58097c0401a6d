//! The second level: whole workflows, through a client and workers.

pub(crate) mod activities;

pub(crate) mod scale;
pub(crate) mod stalls;

mod cast;
pub(crate) mod inspecting;
pub(crate) mod leases;
pub(crate) mod limits;
pub(crate) mod starting;
pub(crate) mod steering;
pub(crate) mod workers;

/// Hands the list of this level's cases to the macro `$then`.
#[doc(hidden)]
#[macro_export]
macro_rules! __workflow_cases {
    ([$($then:tt)*] $level:ident) => {
        $($then)*! {
            $level
            activities {
                steps_run_in_order_and_once,
            }
            stalls {
                a_renamed_step_stalls_until_the_old_code_is_back,
            }
            scale {
                a_fan_out_of_five_thousand_runs_each_once,
                a_payload_of_sixteen_mebibytes_arrives_whole,
            }
            starting {
                a_start_keeps_its_id_version_and_tags,
                a_scheduled_start_waits_for_its_time,
                a_taken_id_is_refused_or_skipped,
                one_of_fifty_racing_starts_wins,
                a_replacement_gets_none_of_the_old_events,
                replacing_a_child_tells_its_parent,
            }
            inspecting {
                an_unknown_id_is_reported,
                a_wait_ends_with_the_instance_or_its_timeout,
                a_failure_shows_in_result_get_and_history,
                every_filter_lists_in_pages,
                odd_ids_complete_list_and_purge,
            }
            steering {
                a_suspended_instance_takes_no_turn,
                terminate_needs_no_worker,
                a_busy_instance_can_be_steered,
                a_cascade_passes_through_an_ended_child,
                a_result_after_a_purge_recreates_nothing,
                a_result_after_a_restart_misses_the_new_run,
            }
            leases {
                an_activity_that_outlasts_five_leases_starts_once,
                progress_reaches_the_next_delivery_and_attempt,
                a_frozen_worker_is_fenced_and_stays_up,
                an_activity_learns_why_it_should_stop,
                an_activity_delivered_too_often_fails,
                an_instance_delivered_too_often_stalls,
                an_undecodable_message_stalls_visibly,
            }
            workers {
                work_that_nobody_knows_waits_and_blocks_nothing,
                no_more_activities_run_than_allowed,
                a_shutdown_hands_work_back_uncounted,
                an_outage_is_waited_out,
                a_write_whose_reply_is_lost_counts_once,
                five_steps_cost_eight_writes,
                history_reads_grow_with_the_fan_out_and_no_faster,
            }
            limits {
                a_client_refuses_what_is_just_too_large,
                everything_at_its_limit_at_once_runs,
                a_step_just_too_large_fails_only_itself,
                a_history_past_its_limit_stalls_until_that_is_raised,
            }
        }
    };
}
