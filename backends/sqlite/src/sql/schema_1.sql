-- The first schema.

CREATE TABLE outlast_hubs (
    hub  INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE
) STRICT;

-- One row for each id that owns anything. Slots rise as ids first appear, and every other table is
-- keyed by slot, so what is being worked on shares a few pages however the ids are spread.
CREATE TABLE outlast_instances (
    slot       INTEGER PRIMARY KEY,
    hub        INTEGER NOT NULL,
    id         TEXT NOT NULL,
    -- The head. All of it is NULL while the id owns only pages, messages or tasks.
    revision   INTEGER,
    open       INTEGER,
    token      BLOB,
    listening  INTEGER,
    due        INTEGER,
    deliveries INTEGER,
    route      TEXT,
    created_at INTEGER,
    status     INTEGER,
    kind       INTEGER,
    name       TEXT,
    ended_at   INTEGER,
    parent     TEXT,
    -- Last, so that reading the other columns never follows it into overflow pages.
    record     BLOB
) STRICT;
CREATE UNIQUE INDEX outlast_instances_id ON outlast_instances (hub, id);
CREATE INDEX outlast_instances_queue ON outlast_instances (hub, route, due) WHERE due IS NOT NULL;
CREATE INDEX outlast_instances_listing ON outlast_instances (hub, created_at, id);
-- Status 4 is "completed", which nearly every old instance is.
CREATE INDEX outlast_instances_uncompleted ON outlast_instances (hub, created_at, id) WHERE status <> 4;
-- Status 3 is "stalled", which each new worker looks for.
CREATE INDEX outlast_instances_stalled ON outlast_instances (hub, created_at, id) WHERE status = 3;

-- These three keep their rowids. Without them a body would be part of the key, and SQLite loads a key
-- whole, overflow pages and all, to compare with it.
CREATE TABLE outlast_pages (
    slot INTEGER NOT NULL,
    grp  INTEGER NOT NULL,
    idx  INTEGER NOT NULL,
    body BLOB NOT NULL
) STRICT;
CREATE UNIQUE INDEX outlast_pages_key ON outlast_pages (slot, grp, idx);

CREATE TABLE outlast_messages (
    slot INTEGER NOT NULL,
    grp  INTEGER NOT NULL,
    idx  INTEGER NOT NULL,
    body BLOB NOT NULL
) STRICT;
CREATE UNIQUE INDEX outlast_messages_key ON outlast_messages (slot, grp, idx);

CREATE TABLE outlast_tasks (
    task       INTEGER PRIMARY KEY,
    slot       INTEGER NOT NULL,
    grp        INTEGER NOT NULL,
    idx        INTEGER NOT NULL,
    hub        INTEGER NOT NULL,
    token      BLOB,
    due        INTEGER NOT NULL,
    deliveries INTEGER NOT NULL,
    cancelled  INTEGER NOT NULL,
    route      TEXT NOT NULL,
    progress   BLOB,
    body       BLOB NOT NULL
) STRICT;
CREATE UNIQUE INDEX outlast_tasks_key ON outlast_tasks (slot, grp, idx);
CREATE INDEX outlast_tasks_queue ON outlast_tasks (hub, route, due);

-- The latest wake-ups, for other processes. The newest row is never deleted, so serials have no gaps.
CREATE TABLE outlast_hints (
    serial INTEGER PRIMARY KEY,
    hub    INTEGER NOT NULL,
    topics TEXT NOT NULL
) STRICT;
