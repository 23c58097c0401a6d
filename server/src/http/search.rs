//! Listing instances by a filter, and terminating or purging all that it finds.

use std::collections::BTreeMap;

use axum::{extract::FromRequestParts, http::request::Parts};
use outlast_client::{Bulk, List, PageToken, Status};
use serde::{Deserialize, Serialize};
use url::form_urlencoded;
use utoipa::{IntoParams, ToSchema};

use super::{
    Api, Problem, Route,
    reply::{Reply, json},
    request::{Body, Paging, Query},
};
use crate::{
    Permission::{Purge, Read, Steer},
    view::{Page, Time},
};

pub(super) fn routes() -> Vec<Route> {
    let filtered = |route: Route| route.parameters::<Lists>().parameters::<Filter>();
    let bulk = |route| filtered(route).parameters::<Care>().gives::<Swept>(200, "It is done");
    vec![
        filtered(Route::get("/api/v1/instances", Read, list))
            .named("list", "Lists the instances that meet every condition, newest first")
            .parameters::<Paging>()
            .gives::<Page>(200, "A page"),
        bulk(Route::post("/api/v1/bulk/terminate", Steer, terminate_all))
            .named("terminate_all", "Terminates every instance that matches and has not ended"),
        bulk(Route::post("/api/v1/bulk/purge", Purge, purge_all))
            .named("purge_all", "Purges every instance that matches and has ended"),
    ]
}

/// The conditions that can be repeated.
#[derive(Default, PartialEq, IntoParams)]
struct Lists {
    /// A status in any letter case, or several with commas. Any of them will do.
    #[param(value_type = Option<Vec<String>>)]
    status: Vec<Status>,
    /// `key=value`.
    #[param(value_type = Option<Vec<String>>)]
    tag: BTreeMap<String, String>,
}

#[derive(Default, Deserialize, IntoParams, PartialEq)]
struct Filter {
    /// The orchestration.
    name: Option<String>,
    /// An empty one asks for those that have none.
    version: Option<String>,
    /// The schedule that started them.
    schedule: Option<String>,
    id_prefix: Option<String>,
    created_from: Option<Time>,
    created_before: Option<Time>,
    ended_from: Option<Time>,
    ended_before: Option<Time>,
}

#[derive(Deserialize, IntoParams)]
struct Care {
    /// Needed when there is no condition.
    all: Option<bool>,
    /// Only counts.
    dry_run: Option<bool>,
}

#[derive(Serialize, ToSchema)]
struct Swept {
    /// How many it has terminated or purged, or in a dry run would have.
    count: u64,
    /// How many it passed over, because what is stored of them cannot be read.
    unreadable: u64,
}

/// The listing that a request's parameters ask for.
struct Search {
    list: List,
    has_condition: bool,
}

impl Lists {
    fn parse(query: &str) -> Result<Self, Problem> {
        let mut lists = Self::default();
        for (name, text) in form_urlencoded::parse(query.as_bytes()) {
            if name == "status" {
                lists.status.extend(text.split(',').map(status).collect::<Result<Vec<_>, _>>()?);
            } else if name == "tag" {
                let malformed =
                    || Problem::bad_request(format!("the tag {text:?} must have the form key=value"));
                let (key, value) = text.split_once('=').ok_or_else(malformed)?;
                if lists.tag.insert(key.to_owned(), value.to_owned()).is_some() {
                    return Err(Problem::bad_request(format!("the tag {key:?} is given twice")));
                }
            }
        }
        Ok(lists)
    }
}

fn status(text: &str) -> Result<Status, Problem> {
    let found = Status::ALL.iter().find(|status| status.to_string().eq_ignore_ascii_case(text.trim()));
    found.copied().ok_or_else(|| {
        let known = Status::ALL.iter().map(Status::to_string).collect::<Vec<_>>().join(", ");
        Problem::bad_request(format!("the status {text:?} is none of {known}"))
    })
}

impl FromRequestParts<Api> for Search {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, api: &Api) -> Result<Self, Problem> {
        let Query(mut filter) = Query::<Filter>::from_request_parts(request, api).await?;
        // A script's unset variable must not pass for a condition. Every id has this prefix, and most
        // instances have no version.
        filter.id_prefix.take_if(|prefix| prefix.is_empty());
        let is_unversioned = filter.version.take_if(|version| version.is_empty()).is_some();
        let lists = Lists::parse(request.uri.query().unwrap_or_default())?;
        let has_condition = filter != Filter::default() || lists != Lists::default();

        let mut list = lists.status.into_iter().fold(api.client.list(), List::status);
        list = lists.tag.into_iter().fold(list, |list, (key, value)| list.tag(key, value));
        list = filter.name.into_iter().fold(list, List::name);
        list = filter.schedule.into_iter().fold(list, List::schedule);
        list = filter.id_prefix.into_iter().fold(list, List::id_prefix);
        if is_unversioned || filter.version.is_some() {
            list = list.version(filter.version.as_deref());
        }
        list = filter.created_from.into_iter().fold(list, |list, time| list.created_from(time.0));
        list = filter.created_before.into_iter().fold(list, |list, time| list.created_before(time.0));
        list = filter.ended_from.into_iter().fold(list, |list, time| list.ended_from(time.0));
        list = filter.ended_before.into_iter().fold(list, |list, time| list.ended_before(time.0));
        Ok(Self { list, has_condition })
    }
}

async fn list(search: Search, Query(paging): Query<Paging>) -> Reply {
    let after: Option<PageToken> = paging.after().map(str::parse).transpose()?;
    json(&Page::from(&search.list.page_size(paging.page_size()).after(after).await?))
}

async fn terminate_all(search: Search, Query(care): Query<Care>, body: Body) -> Reply {
    sweep(search, care, body, List::terminate_all).await
}

async fn purge_all(search: Search, Query(care): Query<Care>, body: Body) -> Reply {
    sweep(search, care, body, List::purge_all).await
}

async fn sweep(search: Search, care: Care, body: Body, verb: fn(List) -> Bulk) -> Reply {
    // A `dry_run` or a condition in the body would be overlooked.
    if !matches!(body.text()?.trim_ascii(), "" | "{}") {
        return Err(Problem::bad_request(
            "this route takes its filter and `dry_run` as parameters, and no body",
        ));
    }
    if !search.has_condition && care.all != Some(true) {
        return Err(Problem::bad_request("there is no filter: to reach every instance, pass `all=true`"));
    }
    let bulk = verb(search.list);
    let progress = if care.dry_run == Some(true) { bulk.dry_run() } else { bulk }.await?;
    json(&Swept { count: progress.count, unreadable: progress.unreadable })
}
