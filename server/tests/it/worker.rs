//! A worker that a test steers item by item.

use outlast_server::proto::{
    history_event::Kind as Event, orchestrator_action::Kind as Action, work_item::Request, *,
};
use tonic::Streaming;

use crate::rig::{Caller, soon};

pub(crate) struct Worker(pub(crate) Streaming<WorkItem>);

#[derive(Clone, Debug)]
pub(crate) struct Turn {
    pub(crate) request: OrchestratorRequest,
    pub(crate) token: String,
}

#[derive(Clone, Debug)]
pub(crate) struct Task {
    pub(crate) request: ActivityRequest,
    pub(crate) token: String,
}

impl Caller {
    /// One in Microsoft's dialect, with this limit for each kind of work.
    pub(crate) async fn worker(&self, limit: i32) -> Worker {
        self.worker_asking(asking(limit)).await
    }

    pub(crate) async fn worker_asking(&self, request: GetWorkItemsRequest) -> Worker {
        Worker(self.stream("GetWorkItems", request).await.unwrap())
    }

    pub(crate) async fn answer(&self, turn: &Turn, actions: impl IntoIterator<Item = (i32, Action)>) {
        self.tell("CompleteOrchestratorTask", turn.response(actions)).await;
    }

    pub(crate) async fn finish(&self, task: &Task, result: &str) {
        self.tell(
            "CompleteActivityTask",
            ActivityResponse { result: Some(result.to_owned()), ..task.response() },
        )
        .await;
    }

    pub(crate) async fn fail(&self, task: &Task, failure: TaskFailureDetails) {
        self.tell(
            "CompleteActivityTask",
            ActivityResponse { failure_details: Some(failure), ..task.response() },
        )
        .await;
    }
}

pub(crate) fn asking(limit: i32) -> GetWorkItemsRequest {
    GetWorkItemsRequest {
        max_concurrent_orchestration_work_items: limit,
        max_concurrent_activity_work_items: limit,
        ..Default::default()
    }
}

impl Worker {
    pub(crate) async fn item(&mut self) -> (Request, String) {
        loop {
            match soon(self.0.message()).await.unwrap().unwrap() {
                WorkItem { request: Some(Request::HealthPing(_) | Request::DaprHealthPing(_)), .. } => {}
                item => return (item.request.unwrap(), item.completion_token),
            }
        }
    }

    pub(crate) async fn turn(&mut self) -> Turn {
        match self.item().await {
            (Request::OrchestratorRequest(request), token) => Turn { request, token },
            (other, _) => panic!("expected a turn, and got {other:?}"),
        }
    }

    pub(crate) async fn task(&mut self) -> Task {
        match self.item().await {
            (Request::ActivityRequest(request), token) => Task { request, token },
            (other, _) => panic!("expected an activity, and got {other:?}"),
        }
    }
}

impl Turn {
    pub(crate) fn response(&self, actions: impl IntoIterator<Item = (i32, Action)>) -> OrchestratorResponse {
        OrchestratorResponse {
            instance_id: self.request.instance_id.clone(),
            actions: actions
                .into_iter()
                .map(|(id, kind)| OrchestratorAction { id, kind: Some(kind) })
                .collect(),
            completion_token: self.token.clone(),
            ..Default::default()
        }
    }

    /// The new events after the one that begins the turn.
    pub(crate) fn news(&self) -> Vec<Event> {
        assert_eq!(names(&self.request.new_events)[0], "OrchestratorStarted");
        self.request.new_events[1..].iter().map(|event| event.kind.clone().unwrap()).collect()
    }

    /// The id and the result of the one activity whose result is new.
    pub(crate) fn result(&self) -> (i32, String) {
        let [Event::TaskCompleted(done)] = &self.news()[..] else { panic!("{:?}", self.news()) };
        (done.task_scheduled_id, done.result.clone().unwrap())
    }

    /// The same for a failure, of a child too.
    pub(crate) fn failure(&self) -> (i32, TaskFailureDetails) {
        let [Event::TaskFailed(failed) | Event::SubOrchestrationInstanceFailed(failed)] = &self.news()[..]
        else {
            panic!("{:?}", self.news())
        };
        (failed.task_scheduled_id, failed.failure_details.clone().unwrap())
    }
}

impl Task {
    pub(crate) fn response(&self) -> ActivityResponse {
        ActivityResponse {
            instance_id: self.request.orchestration_instance.clone().unwrap().instance_id,
            task_id: self.request.task_id,
            completion_token: self.token.clone(),
            ..Default::default()
        }
    }
}

pub(crate) fn names(events: &[HistoryEvent]) -> Vec<String> {
    let name = |event: &HistoryEvent| {
        format!("{:?}", event.kind.as_ref().unwrap()).split('(').next().unwrap().to_owned()
    };
    events.iter().map(name).collect()
}

pub(crate) fn call(name: &str, input: &str) -> Action {
    Action::ScheduleTask(ScheduleTaskAction {
        name: name.to_owned(),
        input: Some(input.to_owned()),
        ..Default::default()
    })
}

pub(crate) fn child(id: &str, name: &str, input: &str) -> Action {
    let (instance_id, name, input) = (id.to_owned(), name.to_owned(), Some(input.to_owned()));
    Action::CreateSubOrchestration(CreateSubOrchestrationAction {
        instance_id,
        name,
        input,
        ..Default::default()
    })
}

pub(crate) fn completion(status: OrchestrationStatus, result: &str) -> CompleteOrchestrationAction {
    CompleteOrchestrationAction {
        orchestration_status: status.into(),
        result: Some(result.to_owned()),
        ..Default::default()
    }
}

pub(crate) fn complete(result: &str) -> Action {
    Action::CompleteOrchestration(completion(OrchestrationStatus::Completed, result))
}

pub(crate) fn error(message: &str) -> TaskFailureDetails {
    TaskFailureDetails {
        error_type: "Oops".to_owned(),
        error_message: message.to_owned(),
        ..Default::default()
    }
}
