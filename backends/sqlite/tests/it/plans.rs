//! No statement's cost may grow with the size of the store.

use std::fs;

use crate::scratch::Scratch;

/// Each named statement's name, and the steps of its plan.
async fn plans() -> Vec<(String, String)> {
    let scratch = Scratch::new();
    drop(scratch.open().await);
    let connection = scratch.connect();
    let mut plans = Vec::new();
    for file in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/sql")).unwrap() {
        for section in fs::read_to_string(file.unwrap().path()).unwrap().split("-- name: ").skip(1) {
            let (name, sql) = section.split_once('\n').unwrap();
            let mut explain = connection.prepare(&format!("EXPLAIN QUERY PLAN {sql}")).unwrap();
            let steps = explain.raw_query().mapped(|row| row.get::<_, String>(3)).map(Result::unwrap);
            plans.push((name.trim().to_owned(), steps.collect::<Vec<_>>().join("; ")));
        }
    }
    plans
}

#[tokio::test]
async fn no_statement_scans_a_table_or_sorts() {
    let plans = plans().await;
    assert!(plans.len() > 30, "{plans:?}");
    for (name, plan) in plans {
        assert!(
            !["SCAN", "TEMP B-TREE", "AUTOMATIC"].iter().any(|slow| plan.contains(slow)),
            "{name}: {plan}"
        );
    }
}

#[tokio::test]
async fn ranges_seek_to_their_start() {
    let plans = plans().await;
    for (name, seek) in [
        ("next_head_queue", "COVERING INDEX outlast_instances_queue (hub=? AND route>?)"),
        ("next_task_queue", "COVERING INDEX outlast_tasks_queue (hub=? AND route>?)"),
        ("due_heads", "route=? AND due<?"),
        ("due_tasks", "route=? AND due<?"),
        ("scan_pages", "(grp,idx)>(?,?) AND (grp,idx)<(?,?)"),
        ("scan_messages", "(grp,idx)>(?,?) AND (grp,idx)<(?,?)"),
        ("scan_tasks", "(grp,idx)>(?,?) AND (grp,idx)<(?,?)"),
        ("list_all", "created_at>? AND (created_at,id)<(?,?)"),
        ("list_stalled", "created_at>? AND (created_at,id)<(?,?)"),
        ("list_unusual", "created_at>? AND (created_at,id)<(?,?)"),
        ("list_uncompleted", "created_at>? AND (created_at,id)<(?,?)"),
    ] {
        let (_, plan) = plans.iter().find(|(found, _)| found == name).unwrap();
        assert!(plan.contains(seek), "{name}: {plan}");
    }
}
