//! Walks an instance and its descendants, depth first, holding one page of children for each level.

use std::collections::VecDeque;

use outlast_core::{
    ExecutionId, InstanceId,
    backend::Key,
    engine::{Record, children},
};

use crate::{Client, Error};

pub(crate) enum Visit {
    /// Before its children, which are not read until the next call.
    Enter(InstanceId, Box<Record>),
    /// After them.
    Leave(InstanceId, ExecutionId),
}

#[derive(Clone)]
pub(crate) struct Descent<'a> {
    client: &'a Client,
    root: Option<(InstanceId, Box<Record>)>,
    path: Vec<Level>,
}

#[derive(Clone)]
struct Level {
    id: InstanceId,
    execution: ExecutionId,
    children: VecDeque<(Key, InstanceId, ExecutionId)>,
    next_link: Key,
}

impl<'a> Descent<'a> {
    pub(crate) async fn from(client: &'a Client, id: &InstanceId) -> Result<Option<Self>, Error> {
        let root = client.record(id).await?.map(|record| (id.clone(), Box::new(record)));
        Ok(root.is_some().then_some(Self { client, root, path: Vec::new() }))
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Visit>, Error> {
        if let Some((id, record)) = self.root.take() {
            return Ok(Some(self.enter(id, record)));
        }
        while let Some(level) = self.path.last_mut() {
            if level.children.is_empty() {
                level.children = children(&self.client.store, &level.id, level.next_link).await?.into();
            }
            let Some((link, id, execution)) = level.children.pop_front() else {
                return Ok(self.path.pop().map(|level| Visit::Leave(level.id, level.execution)));
            };
            level.next_link = link.next();
            // The id may have passed to an instance that is no child of this one.
            let stored = self.client.store.instance(&id).await?;
            if let Some(record) = stored.as_ref().map(Record::read).transpose()?
                && record.execution.same_start(execution)
            {
                return Ok(Some(self.enter(id, Box::new(record))));
            }
        }
        Ok(None)
    }

    fn enter(&mut self, id: InstanceId, record: Box<Record>) -> Visit {
        let execution = record.execution;
        self.path.push(Level { id: id.clone(), execution, children: VecDeque::new(), next_link: Key::MIN });
        Visit::Enter(id, record)
    }
}
