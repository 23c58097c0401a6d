//! Counts, the server's health, and a task's count of deliveries.
//!
//! These are plain statements, planned each time: unlike the functions, they gain from a parallel scan.

use outlast_core::backend::{Census, Finding, Health, QueueDepth, QueueKind, Recount};
use tokio_postgres::Row;

use crate::{
    call::{Db, many, one},
    error::Result,
    migrate, rows,
};

/// Reads the listing's index alone, which has no kind.
const COUNT_STATUSES: &str = "SELECT status, count(*) FROM outlast.heads \
    WHERE hub = $1 AND status >= 0 AND created_at >= $2 GROUP BY status";
const COUNT_DUE: &str = "SELECT CASE WHEN q.of_tasks \
    THEN (SELECT count(*) FROM outlast.tasks t WHERE t.hub = $1 AND t.route = q.route AND t.due BETWEEN 0 AND $2) \
    ELSE (SELECT count(*) FROM outlast.heads h WHERE h.hub = $1 AND h.route = q.route AND h.due <= $2) END \
    FROM unnest($3, $4) WITH ORDINALITY q (of_tasks, route, place) ORDER BY q.place";
const SETTINGS: &str = "SELECT (SELECT max(version) FROM outlast.versions), current_setting('server_version'), \
    current_setting('fsync'), current_setting('full_page_writes'), current_setting('synchronous_commit'), \
    current_setting('autovacuum'), pg_is_in_recovery()";
const RECOUNT: &str = "UPDATE outlast.tasks SET deliveries = $5 FROM outlast.begin_write() \
    WHERE (hub, id, grp, idx) = ($1, $2, $3, $4)";
const POWER_CUT: &str = "a power cut can lose acknowledged writes";

impl Db {
    pub(crate) async fn census(&self) -> Result<Census> {
        let mut queues = self.queues().await?;
        let mut census = Census::new(queues.now);
        for row in
            self.pool.query(COUNT_STATUSES, &[one(&self.hub), one(&Census::ORCHESTRATIONS_FROM)]).await?
        {
            census.add(u8::try_from(row.try_get::<_, i16>(0)?).unwrap_or(u8::MAX), count(&row, 1)?);
        }
        queues.due.retain(|&(_, at)| at <= census.now);
        let of_tasks = queues.due.iter().map(|(queue, _)| queue.kind == QueueKind::Tasks).collect();
        let routes = queues.due.iter().map(|(queue, _)| queue.route.as_str()).collect();
        let arguments = [one(&self.hub), one(&queues.now), many(&of_tasks), many(&routes)];
        for ((queue, first_due), row) in queues.due.iter().zip(self.pool.query(COUNT_DUE, &arguments).await?)
        {
            // Workers may have emptied it since it was named.
            if let due @ 1.. = count(&row, 0)? {
                census.queues.push(QueueDepth::new(queue.clone(), *first_due, Some(due)));
            }
        }
        Ok(census)
    }

    pub(crate) async fn findings(&self) -> Result<Vec<Finding>> {
        let row = rows::only(self.pool.query(SETTINGS, &[]).await?)?;
        let text = |column: usize| row.try_get::<_, &str>(column);
        let (health, detail) = match row.try_get::<_, i32>(0)? {
            migrate::LATEST => {
                (Health::Good, format!("version {}, on Postgres {}", migrate::LATEST, text(1)?))
            }
            version => (Health::Problem, format!("version {version}, which is newer: upgrade Outlast")),
        };
        let commit = match text(4)? {
            "off" => "off, and Outlast turns it on for its own transactions",
            level => level,
        };
        let mut findings = vec![
            Finding::new(health, "schema", detail),
            Finding::of_setting("fsync", Some(text(2)?), &["on"], POWER_CUT),
            Finding::of_setting("full_page_writes", Some(text(3)?), &["on"], POWER_CUT),
            Finding::new(Health::Good, "synchronous_commit", commit),
            match text(5)? {
                "on" => Finding::new(Health::Good, "autovacuum", "on"),
                _ => Finding::new(
                    Health::Warning,
                    "autovacuum",
                    "off, so queues slow down unless you vacuum them",
                ),
            },
        ];
        if row.try_get(6)? {
            findings.push(Finding::new(
                Health::Problem,
                "role",
                "a standby, which takes no writes; use the primary",
            ));
        }
        Ok(findings)
    }

    pub(crate) async fn recount(&self, recount: &Recount) -> Result<bool> {
        let (id, key, deliveries) = (recount.instance.as_str(), recount.task, i64::from(recount.deliveries));
        let arguments = [one(&self.hub), one(&id), one(&key.group), one(&key.index), one(&deliveries)];
        self.pool.query(RECOUNT, &arguments).await.map(|_| true)
    }
}

fn count(row: &Row, column: usize) -> Result<u64> {
    Ok(row.try_get::<_, i64>(column)?.unsigned_abs())
}
