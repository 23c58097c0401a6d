-- The ring of wake-ups.

-- name: add_hints
INSERT INTO outlast_hints (hub, topics) VALUES (?1, ?2);

-- name: trim_hints
DELETE FROM outlast_hints WHERE serial <= ?1;

-- name: last_hints
SELECT coalesce(max(serial), 0) FROM outlast_hints;

-- name: hints_after
SELECT serial, hub, topics FROM outlast_hints WHERE serial > ?1 ORDER BY serial;
