//! Reading a history, and the effects and task graphs that it records.

use axum::extract::State;
use outlast_client::{Error, History, excerpt::Extent, graph::Report};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{
    Api, Route,
    reply::{Reply, json},
    request::{Id, Paging, Query},
};
use crate::{
    Permission::ReadHistory,
    view::{Effects, Graph, HistoryPage},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::get("/api/v1/instances/{id}/history", ReadHistory, history)
            .named("history", "Reads the history of an execution, oldest event first")
            .parameters::<Execution>()
            .parameters::<Skipping>()
            .parameters::<Paging>()
            .gives::<HistoryPage>(200, "A page"),
        Route::get("/api/v1/instances/{id}/effects", ReadHistory, effects)
            .named(
                "effects",
                "Reads which steps of an instance stand, and which compensations ran or are owed",
            )
            .gives::<Effects>(200, "Its effects"),
        Route::get("/api/v1/instances/{id}/graphs", ReadHistory, graphs)
            .named("graphs", "Reads the task graphs of an execution")
            .parameters::<Execution>()
            .gives::<Graphs>(200, "Their reports"),
    ]
}

#[derive(Deserialize, IntoParams)]
struct Execution {
    /// Its number, from 0. The default is the current one.
    execution: Option<u32>,
}

#[derive(Deserialize, IntoParams)]
struct Skipping {
    /// The index of the first event that is wanted. The server reads up to there, so prefer `after`.
    from: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct Graphs {
    /// In the order that they started.
    graphs: Vec<Graph>,
}

impl Execution {
    fn history(self, api: &Api, id: &str) -> History {
        self.execution.into_iter().fold(api.client.history(id), History::execution)
    }
}

async fn history(
    State(api): State<Api>,
    Id(id): Id,
    Query(execution): Query<Execution>,
    Query(skipping): Query<Skipping>,
    Query(paging): Query<Paging>,
) -> Reply {
    let after = paging.after().map(str::parse).transpose()?;
    let extent = Extent { after, from: skipping.from.unwrap_or(0), page_size: paging.page_size() };
    json(&HistoryPage::from(&execution.history(&api, &id).excerpt(extent).await?))
}

async fn effects(State(api): State<Api>, Id(id): Id) -> Reply {
    let _room = api.whole_histories.acquire().await;
    json(&Effects::from(&api.client.effects(id).await?))
}

async fn graphs(State(api): State<Api>, Id(id): Id, Query(execution): Query<Execution>) -> Reply {
    let _room = api.whole_histories.acquire().await;
    let history = execution.history(&api, &id).await?;
    let reports = Report::from_history(&history).map_err(|invalid| Error::Unreadable(invalid.to_string()))?;
    json(&Graphs { graphs: reports.iter().map(Graph::from).collect() })
}
