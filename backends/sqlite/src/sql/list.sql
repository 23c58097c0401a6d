-- Listing. A head that fails the filter comes back without its record, so that the caller can count
-- what was looked at and stop. ?5 has one bit for each status that is wanted.

-- name: list_all
SELECT created_at, id, revision, CASE WHEN
    (?5 >> status) & 1 AND (?6 IS NULL OR kind = ?6) AND (?7 IS NULL OR name = ?7)
    AND (?8 IS NULL OR substr(id, 1, length(?8)) = ?8) AND (?9 IS NULL OR parent = ?9)
    AND (?10 IS NULL OR ended_at >= ?10) AND (?11 IS NULL OR ended_at < ?11) THEN record END
FROM outlast_instances INDEXED BY outlast_instances_listing
WHERE hub = ?1 AND created_at >= ?2 AND (created_at, id) < (?3, ?4)
ORDER BY created_at DESC, id DESC;

-- name: list_uncompleted
SELECT created_at, id, revision, CASE WHEN
    (?5 >> status) & 1 AND (?6 IS NULL OR kind = ?6) AND (?7 IS NULL OR name = ?7)
    AND (?8 IS NULL OR substr(id, 1, length(?8)) = ?8) AND (?9 IS NULL OR parent = ?9)
    AND (?10 IS NULL OR ended_at >= ?10) AND (?11 IS NULL OR ended_at < ?11) THEN record END
FROM outlast_instances INDEXED BY outlast_instances_uncompleted
WHERE hub = ?1 AND created_at >= ?2 AND (created_at, id) < (?3, ?4) AND status <> 4
ORDER BY created_at DESC, id DESC;

-- name: list_unusual
SELECT created_at, id, revision, CASE WHEN
    (?5 >> status) & 1 AND (?6 IS NULL OR kind = ?6) AND (?7 IS NULL OR name = ?7)
    AND (?8 IS NULL OR substr(id, 1, length(?8)) = ?8) AND (?9 IS NULL OR parent = ?9)
    AND (?10 IS NULL OR ended_at >= ?10) AND (?11 IS NULL OR ended_at < ?11) THEN record END
FROM outlast_instances INDEXED BY outlast_instances_unusual
WHERE hub = ?1 AND created_at >= ?2 AND (created_at, id) < (?3, ?4) AND status NOT IN (0, 1, 4)
ORDER BY created_at DESC, id DESC;

-- name: list_stalled
SELECT created_at, id, revision, CASE WHEN
    (?5 >> status) & 1 AND (?6 IS NULL OR kind = ?6) AND (?7 IS NULL OR name = ?7)
    AND (?8 IS NULL OR substr(id, 1, length(?8)) = ?8) AND (?9 IS NULL OR parent = ?9)
    AND (?10 IS NULL OR ended_at >= ?10) AND (?11 IS NULL OR ended_at < ?11) THEN record END
FROM outlast_instances INDEXED BY outlast_instances_stalled
WHERE hub = ?1 AND created_at >= ?2 AND (created_at, id) < (?3, ?4) AND status = 3
ORDER BY created_at DESC, id DESC;
