//! What the cases on dead letters share.

use outlast_client::{DeadLetter, DeadLetterCause};

use crate::rig::Rig;

/// Waits until `target` has exactly this many dead letters.
pub(super) async fn letters(rig: &Rig, target: &str, count: usize) -> Vec<DeadLetter> {
    let read = || async {
        let (mut all, mut after) = (Vec::new(), None);
        loop {
            let page = rig.client.dead_letters().list().target(target).after(after).await.unwrap();
            all.extend(page.dead_letters);
            after = page.next;
            if after.is_none() {
                assert!(count == 0 || all.len() <= count, "{all:?}");
                return Some(all).filter(|all| all.len() == count);
            }
        }
    };
    rig.until(("dead letters", target, count), read).await
}

/// Waits for the dead letters of `target`, and checks that they have this cause and these data, in order.
pub(super) async fn assert_kept(
    rig: &Rig,
    target: &str,
    cause: DeadLetterCause,
    data: &[&str],
) -> Vec<DeadLetter> {
    let kept = letters(rig, target, data.len()).await;
    assert!(kept.iter().all(|letter| letter.cause == cause), "{kept:?}");
    assert!(
        kept.iter().map(|letter| letter.data.decode::<String>().unwrap()).eq(data.iter().copied()),
        "{kept:?}"
    );
    kept
}
