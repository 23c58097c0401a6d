//! Two releases on one hub, as in a rolling upgrade.

use std::sync::Arc;

use outlast_client::Client;
use outlast_core::{
    InstanceId,
    backend::{self, Backend, Bytes, Claim, Claimed, Scan, StoreError, StoredInstance, async_trait},
};
use outlast_worker::{ActivityContext, Worker};

use super::cast::{ECHO, JOB, WORK, cast};
use crate::{rig::Rig, samples::id, tally::Tally};

/// A hub as an older release sees it: every task, and the record of `echo`, has the next format.
#[derive(Clone)]
struct Older {
    inner: Arc<dyn Backend>,
    claimed_tasks: Tally,
    claimed_heads: Tally,
}

fn raise_format(value: &mut Bytes) {
    *value = [&[value[0] + 1], &value[1..]].concat().into();
}

#[async_trait]
impl backend::Layer for Older {
    fn inner(&self) -> &dyn Backend {
        &*self.inner
    }

    async fn instance(&self, id: &InstanceId) -> Result<Option<StoredInstance>, StoreError> {
        let mut head = self.inner().instance(id).await?;
        head.iter_mut().filter(|head| head.id == "echo").for_each(|head| raise_format(&mut head.record));
        Ok(head)
    }

    async fn claim(&self, claim: Claim) -> Result<Claimed, StoreError> {
        let mut claimed = self.inner().claim(claim).await?;
        for task in &mut claimed.tasks {
            raise_format(&mut task.body);
            self.claimed_tasks.add(1);
        }
        for head in claimed.instances.iter_mut().filter(|head| head.instance.id == "echo") {
            raise_format(&mut head.instance.record);
            self.claimed_heads.add(1);
        }
        Ok(claimed)
    }
}

pub(crate) async fn an_older_release_leaves_a_newer_format_alone(rig: Rig) {
    rig.rule("What has a newer format is refused by name, and waits whole for a release that reads it.");
    let scheduler = cast(rig.worker()).start().unwrap();
    rig.client.start(JOB.id("job"), ()).await.unwrap();
    let has_task = || async { rig.store.backend.tasks(Scan::new(id("job"), 1)).await.unwrap().pop() };
    rig.until("the activity's task", has_task).await;
    scheduler.shutdown().await;
    rig.client.start(ECHO.id("echo"), "kept".to_owned()).await.unwrap();

    let (claimed_tasks, claimed_heads) = Default::default();
    let older = Older { inner: rig.connect().await, claimed_tasks, claimed_heads };
    let refusal = Client::new(older.clone()).terminate("echo").await.unwrap_err().to_string();
    assert!(refusal.contains("has format 3") && refusal.contains("upgrade Outlast"), "{refusal}");

    let work = |result: &'static str| move |_: ActivityContext, ()| async move { Ok(result.to_owned()) };
    let old = cast(Worker::builder(older.clone())).activity(WORK, work("old")).start().unwrap();
    // A second claim shows that the first was handed back, and not failed.
    older.claimed_tasks.reaches(2).await;
    older.claimed_heads.reaches(2).await;
    old.shutdown().await;

    let _new = cast(rig.worker()).activity(WORK, work("new")).start().unwrap();
    assert_eq!(rig.result::<String>("job").await, "new");
    assert_eq!(rig.client.wait("echo").await.unwrap().output.decode::<String>().unwrap(), "kept");
}
