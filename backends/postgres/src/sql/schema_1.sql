-- The first schema. Times are milliseconds since the epoch.
--
-- Every secondary index is partial, even where all rows meet its condition. A look-up by key does not
-- state that condition, so the planner cannot prefer the wrong index while a table is still empty.

CREATE TABLE outlast.hubs (
    hub  integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name text COLLATE "C" NOT NULL UNIQUE
);

-- A step changes no indexed column, and one batch may rewrite every row of a page. With half of each
-- page left free, such updates stay on their page and add nothing to the indexes.
CREATE TABLE outlast.heads (
    revision   bigint NOT NULL,
    due        bigint,
    created_at bigint NOT NULL,
    ended_at   bigint,
    deliveries bigint NOT NULL,
    hub        integer NOT NULL,
    status     smallint NOT NULL,
    kind       smallint NOT NULL,
    open       boolean NOT NULL,
    listening  boolean NOT NULL,
    id         text COLLATE "C" NOT NULL,
    token      bytea,
    route      text COLLATE "C" NOT NULL,
    name       text COLLATE "C" NOT NULL,
    parent     text COLLATE "C",
    record     bytea NOT NULL,
    PRIMARY KEY (hub, id)
) WITH (
    fillfactor = 50, vacuum_index_cleanup = on, vacuum_truncate = off,
    autovacuum_vacuum_scale_factor = 0.01, autovacuum_vacuum_threshold = 5000
);
CREATE INDEX heads_queue ON outlast.heads (hub, route, due) WHERE due IS NOT NULL;
CREATE INDEX heads_listing ON outlast.heads (hub, status, created_at, id) WHERE status >= 0;

CREATE TABLE outlast.pages (
    grp  bigint NOT NULL,
    idx  bigint NOT NULL,
    hub  integer NOT NULL,
    id   text COLLATE "C" NOT NULL,
    body bytea NOT NULL,
    PRIMARY KEY (hub, id, grp, idx)
) WITH (autovacuum_vacuum_scale_factor = 0.05);

-- Rows of the last two tables are short-lived, so vacuum goes by a count of dead rows and not by a share.
-- It never truncates them: that would lock out all work, to free space that is needed again at once.
CREATE TABLE outlast.messages (
    grp  bigint NOT NULL,
    idx  bigint NOT NULL,
    hub  integer NOT NULL,
    id   text COLLATE "C" NOT NULL,
    body bytea NOT NULL,
    PRIMARY KEY (hub, id, grp, idx)
) WITH (
    vacuum_index_cleanup = on, vacuum_truncate = off, autovacuum_vacuum_cost_delay = 0,
    autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000
);
-- Drawn under the instance's lock and never cached, so within an inbox it rises in the order of commits.
CREATE SEQUENCE outlast.arrivals CACHE 1;

CREATE TABLE outlast.tasks (
    grp        bigint NOT NULL,
    idx        bigint NOT NULL,
    due        bigint NOT NULL,
    deliveries bigint NOT NULL,
    hub        integer NOT NULL,
    cancelled  boolean NOT NULL,
    id         text COLLATE "C" NOT NULL,
    token      bytea,
    route      text COLLATE "C" NOT NULL,
    progress   bytea,
    body       bytea NOT NULL,
    PRIMARY KEY (hub, id, grp, idx)
) WITH (
    vacuum_index_cleanup = on, vacuum_truncate = off, autovacuum_vacuum_cost_delay = 0,
    autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000
);
CREATE INDEX tasks_queue ON outlast.tasks (hub, route, due) WHERE due >= 0;
