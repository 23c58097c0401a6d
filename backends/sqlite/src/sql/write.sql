-- Checking and applying chunks. SQLite rewrites an index's entry whenever a statement sets one of its
-- columns, changed or not, so indexed columns have statements of their own.

-- name: find_head
SELECT slot, revision, open, token, listening, due, deliveries, route, created_at
FROM outlast_instances WHERE hub = ?1 AND id = ?2;

-- name: add_slot
INSERT INTO outlast_instances (hub, id) VALUES (?1, ?2);

-- name: free_slot
DELETE FROM outlast_instances WHERE slot = ?1
    AND NOT EXISTS (SELECT 1 FROM outlast_pages WHERE slot = ?1)
    AND NOT EXISTS (SELECT 1 FROM outlast_messages WHERE slot = ?1)
    AND NOT EXISTS (SELECT 1 FROM outlast_tasks WHERE slot = ?1);

-- name: add_head
INSERT INTO outlast_instances
    (hub, id, revision, open, token, listening, due, deliveries, route, record,
     created_at, status, kind, name, ended_at, parent)
VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15, ?16);

-- name: update_head
UPDATE outlast_instances
SET revision = ?2, open = ?3, token = ?4, listening = ?5, deliveries = ?6, record = coalesce(?7, record)
WHERE slot = ?1;

-- name: requeue_head
UPDATE outlast_instances
SET revision = ?2, open = ?3, token = ?4, listening = ?5, deliveries = ?6, record = coalesce(?7, record),
    due = ?8, route = coalesce(?9, route)
WHERE slot = ?1;

-- name: update_listing
UPDATE outlast_instances SET status = ?2, kind = ?3, name = ?4, ended_at = ?5, parent = ?6 WHERE slot = ?1;

-- name: update_created_at
UPDATE outlast_instances SET created_at = ?2 WHERE slot = ?1;

-- name: clear_head
UPDATE outlast_instances
SET revision = NULL, open = NULL, token = NULL, listening = NULL, due = NULL, deliveries = NULL,
    route = NULL, created_at = NULL, status = NULL, kind = NULL, name = NULL, ended_at = NULL,
    parent = NULL, record = NULL
WHERE slot = ?1;

-- name: find_page
SELECT 1 FROM outlast_pages WHERE slot = ?1 AND grp = ?2 AND idx = ?3;

-- name: put_page
INSERT INTO outlast_pages (slot, grp, idx, body) VALUES (?1, ?2, ?3, ?4)
ON CONFLICT DO UPDATE SET body = excluded.body;

-- name: remove_page
DELETE FROM outlast_pages WHERE slot = ?1 AND grp = ?2 AND idx = ?3;

-- name: first_message
SELECT grp FROM outlast_messages WHERE slot = ?1 ORDER BY grp LIMIT 1;

-- name: last_posted
SELECT idx FROM outlast_messages WHERE slot = ?1 AND grp = 0 ORDER BY idx DESC LIMIT 1;

-- name: put_message
INSERT INTO outlast_messages (slot, grp, idx, body) VALUES (?1, ?2, ?3, ?4)
ON CONFLICT DO UPDATE SET body = excluded.body;

-- name: remove_message
DELETE FROM outlast_messages WHERE slot = ?1 AND grp = ?2 AND idx = ?3;

-- name: find_task
SELECT task, token, due, deliveries, cancelled FROM outlast_tasks WHERE slot = ?1 AND grp = ?2 AND idx = ?3;

-- name: put_task
INSERT INTO outlast_tasks (slot, grp, idx, hub, token, due, deliveries, cancelled, route, body)
VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, 0, ?8, ?9)
ON CONFLICT (slot, grp, idx) DO UPDATE
SET token = excluded.token, due = excluded.due, deliveries = excluded.deliveries, cancelled = 0,
    route = excluded.route, progress = NULL, body = excluded.body;

-- name: update_task
UPDATE outlast_tasks SET token = ?2, due = ?3, deliveries = ?4, progress = coalesce(?5, progress)
WHERE task = ?1;

-- name: cancel_task
UPDATE outlast_tasks SET cancelled = 1 WHERE slot = ?1 AND grp = ?2 AND idx = ?3;

-- name: remove_task
DELETE FROM outlast_tasks WHERE slot = ?1 AND grp = ?2 AND idx = ?3;
