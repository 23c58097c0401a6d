-- Applies a batch of chunks in which no instance comes twice.
--
-- Each group of parameters is a table, passed column by column. Changes are numbered from 1, and each op
-- names its change. Rows are found by a subquery on their key and then changed by their `ctid`, which
-- leaves the planner no join to get wrong. The locks keep a `ctid` good until the transaction ends.

CREATE OR REPLACE FUNCTION outlast.write(
    hub integer,
    -- Changes, and their guards.
    chunks integer[], ids text[], guards text[], guard_revisions bigint[], guard_tokens bytea[], asks boolean[],
    -- What each change does to its head.
    actions text[], revisions bigint[], leases text[], tokens bytea[], millis bigint[],
    records bytea[], routes text[], opens boolean[],
    statuses smallint[], kinds smallint[], names text[], created bigint[], ended bigint[], parents text[],
    -- Ops on pages.
    p_changes integer[], p_actions text[], p_grps bigint[], p_idxs bigint[], p_bodies bytea[],
    -- Ops on inboxes.
    m_changes integer[], m_actions text[], m_grps bigint[], m_idxs bigint[], m_bodies bytea[],
    -- Ops on tasks.
    t_changes integer[], t_actions text[], t_grps bigint[], t_idxs bigint[], t_bodies bytea[],
    t_guard_tokens bytea[], t_routes text[], t_tokens bytea[], t_millis bigint[],
    -- The changes whose guards failed, and those that asked and have something in their inbox.
    OUT refused integer[], OUT waiting integer[]
) LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    head_rows tid[];
    task_rows tid[];
    failed integer[];
    admitted boolean[] := array_fill(true, ARRAY[cardinality(ids)]);
    now bigint;
BEGIN
    PERFORM outlast.lock_instances(hub, ids);

    SELECT array_agg(h.ctid ORDER BY c.change), coalesce(array_agg(c.change) FILTER (WHERE CASE c.guard
        WHEN 'held' THEN h.revision = c.revision AND h.token = c.token
        WHEN 'revision' THEN h.revision = c.revision
        WHEN 'open' THEN h.open
        WHEN 'absent' THEN h.ctid IS NULL
        WHEN 'any' THEN true
    END IS NOT TRUE), '{}')
    INTO head_rows, refused
    FROM unnest(ids, guards, guard_revisions, guard_tokens) WITH ORDINALITY c (id, guard, revision, token, change)
    LEFT JOIN LATERAL (
        SELECT h.ctid, h.revision, h.token, h.open FROM outlast.heads h
        WHERE c.guard <> 'any' AND h.hub = hub AND h.id = c.id FOR UPDATE
    ) h ON true;

    IF t_actions && '{update,finish,cancel,remove}' THEN
        SELECT array_agg(t.ctid ORDER BY o.op), array_agg(o.change) FILTER (WHERE CASE
            WHEN o.action IN ('update', 'finish') THEN t.token = o.token
            WHEN o.action = 'cancel' THEN t.ctid IS NOT NULL
            ELSE true
        END IS NOT TRUE)
        INTO task_rows, failed
        FROM unnest(t_changes, t_actions, t_grps, t_idxs, t_guard_tokens)
            WITH ORDINALITY o (change, action, grp, idx, token, op)
        LEFT JOIN LATERAL (
            SELECT t.ctid, t.token FROM outlast.tasks t
            WHERE o.action <> 'add' AND (t.hub, t.id, t.grp, t.idx) = (hub, ids[o.change], o.grp, o.idx) FOR UPDATE
        ) t ON true;
        refused := refused || failed;
    END IF;

    IF 'insert' = ANY (p_actions) THEN
        refused := refused || ARRAY(
            SELECT o.change FROM unnest(p_changes, p_actions, p_grps, p_idxs) o (change, action, grp, idx)
            WHERE o.action = 'insert' AND (
                SELECT true FROM outlast.pages p
                WHERE (p.hub, p.id, p.grp, p.idx) = (hub, ids[o.change], o.grp, o.idx)));
    END IF;

    IF refused <> '{}' THEN
        failed := ARRAY(SELECT DISTINCT chunks[change] FROM unnest(refused) change);
        admitted := ARRAY(SELECT chunk <> ALL (failed) FROM unnest(chunks) chunk);
    END IF;
    now := outlast.clock();

    IF 'remove' = ANY (p_actions) THEN
        DELETE FROM outlast.pages gone WHERE gone.ctid = ANY (ARRAY(
            SELECT (SELECT p.ctid FROM outlast.pages p
                WHERE (p.hub, p.id, p.grp, p.idx) = (hub, ids[o.change], o.grp, o.idx))
            FROM unnest(p_changes, p_actions, p_grps, p_idxs) o (change, action, grp, idx)
            WHERE o.action = 'remove' AND admitted[o.change]));
    END IF;
    IF p_actions && '{put,insert}' THEN
        INSERT INTO outlast.pages (hub, id, grp, idx, body)
        SELECT hub, ids[o.change], o.grp, o.idx, o.body
        FROM unnest(p_changes, p_actions, p_grps, p_idxs, p_bodies) o (change, action, grp, idx, body)
        WHERE o.action <> 'remove' AND admitted[o.change]
        ON CONFLICT ON CONSTRAINT pages_pkey DO UPDATE SET body = excluded.body;
    END IF;

    IF 'remove' = ANY (m_actions) THEN
        DELETE FROM outlast.messages gone WHERE gone.ctid = ANY (ARRAY(
            SELECT (SELECT m.ctid FROM outlast.messages m
                WHERE (m.hub, m.id, m.grp, m.idx) = (hub, ids[o.change], o.grp, o.idx))
            FROM unnest(m_changes, m_actions, m_grps, m_idxs) o (change, action, grp, idx)
            WHERE o.action = 'remove' AND admitted[o.change]));
    END IF;
    IF m_actions && '{post,put}' THEN
        INSERT INTO outlast.messages (hub, id, grp, idx, body)
        SELECT hub, ids[o.change], o.grp,
            CASE o.action WHEN 'post' THEN nextval('outlast.arrivals') ELSE o.idx END, o.body
        FROM unnest(m_changes, m_actions, m_grps, m_idxs, m_bodies) o (change, action, grp, idx, body)
        WHERE o.action <> 'remove' AND admitted[o.change]
        ON CONFLICT ON CONSTRAINT messages_pkey DO UPDATE SET body = excluded.body;
    END IF;

    IF t_actions && '{finish,remove}' THEN
        DELETE FROM outlast.tasks t WHERE t.ctid = ANY (ARRAY(
            SELECT o.task FROM unnest(t_changes, t_actions, task_rows) o (change, action, task)
            WHERE o.action IN ('finish', 'remove') AND admitted[o.change]));
    END IF;
    IF 'cancel' = ANY (t_actions) THEN
        UPDATE outlast.tasks t SET cancelled = true WHERE t.ctid = ANY (ARRAY(
            SELECT o.task FROM unnest(t_changes, t_actions, task_rows) o (change, action, task)
            WHERE o.action = 'cancel' AND admitted[o.change]));
    END IF;
    IF 'update' = ANY (t_actions) THEN
        UPDATE outlast.tasks t SET
            token = o.token, due = outlast.due(o.token, o.millis, now), progress = coalesce(o.body, t.progress),
            deliveries = greatest(t.deliveries - (o.token IS NULL)::integer, 0)
        FROM unnest(t_changes, t_actions, task_rows, t_bodies, t_tokens, t_millis)
            o (change, action, task, body, token, millis)
        WHERE t.ctid = o.task AND o.action = 'update' AND admitted[o.change];
    END IF;
    IF 'add' = ANY (t_actions) THEN
        INSERT INTO outlast.tasks (hub, id, grp, idx, route, body, token, due, deliveries, cancelled)
        SELECT hub, ids[o.change], o.grp, o.idx, o.route, o.body, o.token, outlast.due(o.token, o.millis, now),
            (o.token IS NOT NULL)::integer, false
        FROM unnest(t_changes, t_actions, t_grps, t_idxs, t_routes, t_bodies, t_tokens, t_millis)
            o (change, action, grp, idx, route, body, token, millis)
        WHERE o.action = 'add' AND admitted[o.change]
        ON CONFLICT ON CONSTRAINT tasks_pkey DO UPDATE SET
            route = excluded.route, body = excluded.body, token = excluded.token, due = excluded.due,
            deliveries = excluded.deliveries, cancelled = false, progress = NULL;
    END IF;

    -- Heads come last, so that a release sees the inbox that its chunk leaves.
    IF 'delete' = ANY (actions) THEN
        DELETE FROM outlast.heads h WHERE h.ctid = ANY (ARRAY(
            SELECT c.head FROM unnest(admitted, actions, head_rows) c (admitted, action, head)
            WHERE c.admitted AND c.action = 'delete'));
    END IF;
    IF 'arrive' = ANY (actions) THEN
        UPDATE outlast.heads h SET due = outlast.arrival(c.grp, now)
        FROM unnest(admitted, actions, head_rows, millis) c (admitted, action, head, grp)
        WHERE h.ctid = c.head AND c.admitted AND c.action = 'arrive'
            AND h.listening AND (h.due <= outlast.arrival(c.grp, now)) IS NOT TRUE;
    END IF;
    IF 'create' = ANY (actions) THEN
        INSERT INTO outlast.heads (hub, id, revision, token, listening, deliveries, due,
            record, route, open, status, kind, name, created_at, ended_at, parent)
        SELECT hub, c.id, c.revision, c.token, c.lease = 'on message', 0,
            CASE c.lease
                WHEN 'never' THEN NULL
                WHEN 'on message' THEN (
                    SELECT outlast.arrival(m.grp, now) FROM outlast.messages m
                    WHERE m.hub = hub AND m.id = c.id ORDER BY m.grp LIMIT 1)
                ELSE outlast.due(c.token, c.millis, now)
            END,
            c.record, c.route, c.open, c.status, c.kind, c.name, c.created_at, c.ended_at, c.parent
        FROM unnest(admitted, actions, ids, revisions, leases, tokens, millis,
                records, routes, opens, statuses, kinds, names, created, ended, parents)
            c (admitted, action, id, revision, lease, token, millis,
                record, route, open, status, kind, name, created_at, ended_at, parent)
        WHERE c.admitted AND c.action = 'create';
    END IF;
    IF 'update' = ANY (actions) THEN
        UPDATE outlast.heads h SET
            revision = c.revision,
            token = CASE c.lease WHEN 'keep' THEN h.token ELSE c.token END,
            listening = c.lease = 'on message',
            deliveries = CASE WHEN c.record IS NULL AND c.lease IN ('keep', 'take') THEN h.deliveries ELSE 0 END,
            due = CASE c.lease
                WHEN 'keep' THEN h.due
                WHEN 'never' THEN NULL
                WHEN 'on message' THEN (
                    SELECT outlast.arrival(m.grp, now) FROM outlast.messages m
                    WHERE m.hub = hub AND m.id = h.id ORDER BY m.grp LIMIT 1)
                ELSE outlast.due(c.token, c.millis, now)
            END,
            record = coalesce(c.record, h.record), route = coalesce(c.route, h.route),
            open = coalesce(c.open, h.open), status = coalesce(c.status, h.status),
            kind = coalesce(c.kind, h.kind), name = coalesce(c.name, h.name),
            created_at = coalesce(c.created_at, h.created_at),
            ended_at = CASE WHEN c.status IS NULL THEN h.ended_at ELSE c.ended_at END,
            parent = CASE WHEN c.status IS NULL THEN h.parent ELSE c.parent END
        FROM unnest(admitted, actions, head_rows, revisions, leases, tokens, millis,
                records, routes, opens, statuses, kinds, names, created, ended, parents)
            c (admitted, action, head, revision, lease, token, millis,
                record, route, open, status, kind, name, created_at, ended_at, parent)
        WHERE h.ctid = c.head AND c.admitted AND c.action = 'update';
    END IF;

    waiting := ARRAY(
        SELECT c.change FROM unnest(ids, asks) WITH ORDINALITY c (id, asks, change)
        WHERE c.asks AND (
            SELECT true FROM outlast.messages m WHERE m.hub = hub AND m.id = c.id AND m.grp <= now LIMIT 1));
END $$;
