-- Reads of one instance. Rows come in index order, so the caller stops stepping when it has enough.

-- name: find_slot
SELECT slot FROM outlast_instances WHERE hub = ?1 AND id = ?2;

-- name: read_head
SELECT revision, record FROM outlast_instances WHERE hub = ?1 AND id = ?2 AND revision IS NOT NULL;

-- name: scan_pages
SELECT grp, idx, iif(?6, x'', body) FROM outlast_pages
WHERE slot = ?1 AND (grp, idx) >= (?2, ?3) AND (grp, idx) <= (?4, ?5) ORDER BY grp, idx;

-- name: scan_messages
SELECT grp, idx, iif(?6, x'', body) FROM outlast_messages
WHERE slot = ?1 AND (grp, idx) >= (?2, ?3) AND (grp, idx) <= (?4, ?5) ORDER BY grp, idx;

-- name: scan_tasks
SELECT task, token, due, deliveries, cancelled, grp, idx, route, iif(?6, NULL, progress), iif(?6, x'', body)
FROM outlast_tasks
WHERE slot = ?1 AND (grp, idx) >= (?2, ?3) AND (grp, idx) <= (?4, ?5) ORDER BY grp, idx;
