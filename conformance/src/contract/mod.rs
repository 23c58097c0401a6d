//! The first level: the rules of the `Backend` trait.

pub(crate) mod guards;

/// Hands the list of this level's cases to the macro `$then`.
#[doc(hidden)]
#[macro_export]
macro_rules! __contract_cases {
    ([$($then:tt)*] $level:ident) => {
        $($then)*! {
            $level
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
        }
    };
}
