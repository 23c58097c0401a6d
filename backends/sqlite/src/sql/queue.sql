-- Finding and claiming work.

-- name: next_head_queue
SELECT route, due FROM outlast_instances INDEXED BY outlast_instances_queue
WHERE hub = ?1 AND route >= ?2 AND due IS NOT NULL ORDER BY route, due LIMIT 1;

-- name: next_task_queue
SELECT route, due FROM outlast_tasks INDEXED BY outlast_tasks_queue
WHERE hub = ?1 AND route >= ?2 ORDER BY route, due LIMIT 1;

-- name: due_heads
SELECT slot, revision, open, token, listening, due, deliveries, id, record
FROM outlast_instances INDEXED BY outlast_instances_queue
WHERE hub = ?1 AND route = ?2 AND due <= ?3 ORDER BY due;

-- name: due_tasks
SELECT task, token, due, deliveries, cancelled, grp, idx, route, progress, body,
    (SELECT id FROM outlast_instances WHERE slot = outlast_tasks.slot)
FROM outlast_tasks INDEXED BY outlast_tasks_queue
WHERE hub = ?1 AND route = ?2 AND due <= ?3 ORDER BY due;
