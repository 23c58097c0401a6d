//! A host for Azure Functions, as far as a handler can tell. It calls over HTTP, and skips time.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use outlast_server::{
    AzureFunctions,
    proto::{history_event::Kind as Event, orchestrator_action::Kind as Action, *},
};
use prost::Message;
use prost_types::Timestamp;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

pub(crate) struct Host {
    address: SocketAddr,
    pub(crate) now: i64,
    /// Its setting `storeInputsInOrchestrationHistory`.
    pub(crate) stores_inputs: bool,
    pub(crate) instances: BTreeMap<String, Instance>,
    /// Each entity's state, and who has locked it.
    pub(crate) entities: BTreeMap<String, (Option<String>, Option<String>)>,
    messages: VecDeque<(String, Event)>,
    timers: Vec<(String, TimerFiredEvent)>,
    executions: u32,
}

#[derive(Default)]
pub(crate) struct Instance {
    name: String,
    execution: String,
    parent: Option<(String, i32)>,
    pub(crate) history: Vec<HistoryEvent>,
    pub(crate) status: Option<String>,
    pub(crate) end: Option<CompleteOrchestrationAction>,
}

impl Host {
    pub(crate) async fn of(app: AzureFunctions) -> Self {
        let (instances, entities, messages, timers) = Default::default();
        Self {
            address: serve(app).await,
            now: 1_800_000_000,
            stores_inputs: false,
            instances,
            entities,
            messages,
            timers,
            executions: 0,
        }
    }

    pub(crate) async fn deploy(&mut self, app: AzureFunctions) {
        self.address = serve(app).await;
    }

    pub(crate) fn start(&mut self, id: &str, name: &str, input: &str) {
        self.begin(id, name.to_owned(), Some(input.to_owned()), None);
    }

    pub(crate) fn send(&mut self, id: &str, event: Event) {
        self.messages.push_back((id.to_owned(), event));
    }

    pub(crate) fn raise(&mut self, id: &str, name: &str, input: &str) {
        self.send(
            id,
            Event::EventRaised(EventRaisedEvent { name: name.to_owned(), input: Some(input.to_owned()) }),
        );
    }

    /// Works until nothing is left to do, and gives the instance's output if it has one.
    pub(crate) async fn run(&mut self, id: &str) -> Option<Value> {
        loop {
            while let Some((to, _)) = self.messages.front().cloned() {
                let (own, rest): (VecDeque<_>, _) = self.messages.drain(..).partition(|(id, _)| *id == to);
                self.messages = rest;
                self.turn(&to, own.into_iter().map(|(_, event)| event).collect()).await;
            }
            self.timers.sort_by_key(|(_, timer)| -timer.fire_at.unwrap().seconds);
            let Some((to, timer)) = self.timers.pop() else { break };
            self.now = self.now.max(timer.fire_at.unwrap().seconds);
            // The host's queues deliver at least once.
            self.turn(&to, vec![Event::TimerFired(timer)]).await;
            self.send(&to, Event::TimerFired(timer));
        }
        Some(serde_json::from_str(self.instances[id].end.as_ref()?.result.as_ref()?).unwrap())
    }

    pub(crate) async fn post(&self, function: &str, body: &str) -> (u16, Value) {
        let (mut stream, mut reply) = (TcpStream::connect(self.address).await.unwrap(), String::new());
        let head = format!("POST /{function} HTTP/1.0\r\ncontent-length: {}\r\n\r\n", body.len());
        stream.write_all((head + body).as_bytes()).await.unwrap();
        stream.read_to_string(&mut reply).await.unwrap();
        (
            reply[9..12].parse().unwrap(),
            serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1).unwrap(),
        )
    }

    async fn trigger<T: Message + Default>(&self, function: &str, request: impl Message) -> T {
        let quoted = json!(BASE64_STANDARD.encode(request.encode_to_vec())).to_string();
        let (status, reply) =
            self.post(function, &json!({ "Data": { "any": quoted }, "Metadata": {} }).to_string()).await;
        assert_eq!(status, 200, "{reply}");
        T::decode(&BASE64_STANDARD.decode(reply["ReturnValue"].as_str().unwrap()).unwrap()[..]).unwrap()
    }

    fn begin(&mut self, id: &str, name: String, input: Option<String>, parent: Option<(String, i32)>) {
        self.executions += 1;
        let execution = OrchestrationInstance {
            instance_id: id.to_owned(),
            execution_id: Some(self.executions.to_string()),
        };
        self.instances.insert(
            id.to_owned(),
            Instance {
                name: name.clone(),
                execution: self.executions.to_string(),
                parent,
                ..Instance::default()
            },
        );
        let started = ExecutionStartedEvent {
            name,
            input,
            orchestration_instance: Some(execution),
            ..Default::default()
        };
        self.messages.push_front((id.to_owned(), Event::ExecutionStarted(started)));
    }

    fn stamp(&self, event_id: i32, kind: Event) -> HistoryEvent {
        let timestamp = Some(Timestamp { seconds: self.now, nanos: 0 });
        HistoryEvent { event_id, timestamp, kind: Some(kind), router_or_rewound: None }
    }

    async fn turn(&mut self, id: &str, news: Vec<Event>) {
        let Some(instance) = self.instances.get(id).filter(|instance| instance.end.is_none()) else { return };
        let news = [Event::OrchestratorStarted(Default::default())].into_iter().chain(news);
        let new_events: Vec<_> = news.map(|event| self.stamp(-1, event)).collect();
        let (instance_id, past_events) = (id.to_owned(), instance.history.clone());
        let request = OrchestratorRequest {
            instance_id,
            past_events,
            new_events: new_events.clone(),
            ..Default::default()
        };
        let response: OrchestratorResponse = self.trigger(&instance.name, request).await;
        let instance = self.instances.get_mut(id).unwrap();
        instance.history.extend(new_events);
        instance.status = response.custom_status;
        for action in response.actions {
            if let Some(event) = self.act(id, action.id, action.kind.unwrap()).await {
                let event = self.stamp(action.id, event);
                self.instances.get_mut(id).unwrap().history.push(event);
            }
        }
    }

    async fn act(&mut self, id: &str, step: i32, action: Action) -> Option<Event> {
        Some(match action {
            Action::ScheduleTask(task) => {
                let metadata = json!({ "data": task.input, "instanceId": json!(id).to_string() });
                let (status, reply) =
                    self.post(&task.name, &json!({ "Data": {}, "Metadata": metadata }).to_string()).await;
                self.send(
                    id,
                    if status == 200 {
                        Event::TaskCompleted(completed(step, Some(reply["ReturnValue"].to_string())))
                    } else {
                        Event::TaskFailed(failed(
                            step,
                            Some(crate::worker::error(reply["Logs"][0].as_str().unwrap())),
                        ))
                    },
                );
                Event::TaskScheduled(TaskScheduledEvent {
                    name: task.name,
                    input: task.input.filter(|_| self.stores_inputs),
                    ..Default::default()
                })
            }
            Action::CreateSubOrchestration(child) => {
                self.begin(
                    &child.instance_id,
                    child.name.clone(),
                    child.input.clone(),
                    Some((id.to_owned(), step)),
                );
                Event::SubOrchestrationInstanceCreated(ChildCreatedEvent {
                    name: child.name,
                    instance_id: child.instance_id,
                    input: child.input.filter(|_| self.stores_inputs),
                    ..Default::default()
                })
            }
            Action::CreateTimer(CreateTimerAction { fire_at, .. }) => {
                assert!(
                    fire_at.unwrap().seconds - self.now < 7 * 86_400,
                    "Azure Storage cannot wait so long"
                );
                self.timers.push((id.to_owned(), TimerFiredEvent { fire_at, timer_id: step }));
                Event::TimerCreated(TimerCreatedEvent { fire_at, ..Default::default() })
            }
            Action::SendEvent(SendEventAction { instance, name, data }) => {
                let instance_id = instance.unwrap().instance_id;
                if instance_id.starts_with('@') {
                    self.mail(&instance_id, &name, serde_json::from_str(data.as_ref().unwrap()).unwrap())
                        .await;
                } else {
                    self.raise(&instance_id, &name, data.as_ref().unwrap());
                }
                Event::EventSent(EventSentEvent { instance_id, name, input: data })
            }
            Action::CompleteOrchestration(end) => {
                self.end(id, end);
                return None;
            }
            Action::SendEntityMessage(_) => panic!("the host has no such action"),
        })
    }

    fn end(&mut self, id: &str, end: CompleteOrchestrationAction) {
        let instance = self.instances.get_mut(id).unwrap();
        let (name, parent) = (instance.name.clone(), instance.parent.clone());
        instance.end = Some(end.clone());
        match (end.orchestration_status(), parent) {
            (OrchestrationStatus::ContinuedAsNew, parent) => {
                for event in end.carryover_events.into_iter().rev() {
                    self.messages.push_front((id.to_owned(), event.kind.unwrap()));
                }
                self.begin(id, name, end.result, parent);
            }
            (OrchestrationStatus::Completed, Some((parent, step))) => {
                self.send(&parent, Event::SubOrchestrationInstanceCompleted(completed(step, end.result)));
            }
            (_, Some((parent, step))) => {
                self.send(&parent, Event::SubOrchestrationInstanceFailed(failed(step, end.failure_details)));
            }
            (_, None) => {}
        }
    }

    async fn mail(&mut self, entity: &str, name: &str, request: Value) {
        let text = |field: &str| request[field].as_str().map(str::to_owned);
        let (parent, request_id) = (text("parent").unwrap(), text("id").unwrap());
        let reply = if name == "release" {
            assert_eq!(self.entities.get_mut(entity).unwrap().1.take(), Some(parent));
            return;
        } else if let Some(set) = request["lockset"].as_array() {
            for id in set
                .iter()
                .map(|id| format!("@{}@{}", id["name"].as_str().unwrap(), id["key"].as_str().unwrap()))
            {
                assert_eq!(self.entities.entry(id).or_default().1.replace(parent.clone()), None);
            }
            json!({ "result": "Lock Acquisition Completed" })
        } else {
            assert_eq!(name, "op");
            let operation = OperationRequest {
                operation: text("op").unwrap(),
                request_id: request_id.clone(),
                input: text("input"),
            };
            let entity_state = self.entities.entry(entity.to_owned()).or_default().0.clone();
            let batch = EntityBatchRequest {
                instance_id: entity.to_owned(),
                entity_state,
                operations: vec![operation],
            };
            let mut done: EntityBatchResult = self.trigger(entity.split('@').nth(1).unwrap(), batch).await;
            self.entities.get_mut(entity).unwrap().0 = done.entity_state;
            for action in done.actions {
                let Some(operation_action::Kind::StartNewOrchestration(start)) = action.kind else {
                    panic!()
                };
                self.begin(&start.instance_id, start.name, start.input, None);
            }
            match done.results.remove(0).kind.unwrap() {
                operation_result::Kind::Success(success) => json!({ "result": success.result }),
                operation_result::Kind::Failure(OperationResultFailure { failure_details }) => {
                    let TaskFailureDetails { error_type, error_message, .. } = failure_details.unwrap();
                    json!({ "result": null, "failureDetails": { "ErrorType": error_type, "ErrorMessage": error_message } })
                }
            }
        };
        if request["signal"] != true {
            assert_eq!(
                request["parentExecution"], self.instances[&parent].execution,
                "a host would drop the reply"
            );
            self.raise(&parent, &request_id, &reply.to_string());
        }
    }
}

async fn serve(app: AzureFunctions) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, app.routes().unwrap()).into_future());
    address
}

fn completed(task_scheduled_id: i32, result: Option<String>) -> TaskCompletedEvent {
    TaskCompletedEvent { task_scheduled_id, result, ..Default::default() }
}

fn failed(task_scheduled_id: i32, failure_details: Option<TaskFailureDetails>) -> TaskFailedEvent {
    TaskFailedEvent { task_scheduled_id, failure_details, ..Default::default() }
}
