//! A function app for Azure Functions. The JSON files beside this one tell the host what it has.

use outlast_server::{AzureFunctions, ListenError};
use outlast_worker::{Activity, Context, Entity, Operation, Orchestration, Result};

const GREET: Activity<String, String> = Activity::new("greet");
const TOUR: Orchestration<Vec<String>, Vec<String>> = Orchestration::new("tour");
const VISITS: Entity<u64> = Entity::new("visits");
const COUNT: Operation<u64, (), u64> = VISITS.operation("count");

async fn tour(ctx: Context, cities: Vec<String>) -> Result<Vec<String>> {
    let mut diary = Vec::new();
    for city in cities {
        let visits = ctx.call(COUNT.key(&city), ()).await?;
        diary.push(format!("{} This is visit {visits}.", ctx.call(GREET, city).await?));
    }
    Ok(diary)
}

#[tokio::main]
async fn main() -> Result<(), ListenError> {
    AzureFunctions::new()
        .orchestration(TOUR, tour)
        .activity(GREET, |_, city| async move { Ok(format!("Hello, {city}!")) })
        .operation(COUNT, |entity, ()| {
            let visits = entity.get()?.unwrap_or(0) + 1;
            entity.set(&visits)?;
            Ok(visits)
        })
        .serve()
        .await
}
