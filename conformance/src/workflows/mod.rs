//! The second level: whole workflows, through a client and workers.

pub(crate) mod activities;

pub(crate) mod scale;
pub(crate) mod stalls;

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
        }
    };
}
