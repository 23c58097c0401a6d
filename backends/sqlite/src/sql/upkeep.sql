-- Counting. A queue's depth is read from its index alone.

-- name: count_statuses
SELECT status, heads FROM outlast_counts WHERE hub = ?1;

-- name: count_due_heads
SELECT count(*) FROM outlast_instances INDEXED BY outlast_instances_queue
WHERE hub = ?1 AND route = ?2 AND due <= ?3;

-- name: count_due_tasks
SELECT count(*) FROM outlast_tasks INDEXED BY outlast_tasks_queue WHERE hub = ?1 AND route = ?2 AND due <= ?3;
