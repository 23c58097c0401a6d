-- How many instances of orchestrations (kind 0) have each status. Counting a million heads would keep a
-- thread from all other reads for a second. Triggers keep the numbers, so no writer can forget to.

CREATE TABLE outlast_counts (
    hub    INTEGER NOT NULL,
    status INTEGER NOT NULL,
    heads  INTEGER NOT NULL,
    PRIMARY KEY (hub, status)
) STRICT, WITHOUT ROWID;

INSERT INTO outlast_counts SELECT hub, status, count(*) FROM outlast_instances WHERE kind = 0 GROUP BY hub, status;

CREATE TRIGGER outlast_counts_added AFTER INSERT ON outlast_instances WHEN new.kind = 0 BEGIN
    INSERT INTO outlast_counts VALUES (new.hub, new.status, 1) ON CONFLICT DO UPDATE SET heads = heads + 1;
END;

CREATE TRIGGER outlast_counts_entered AFTER UPDATE OF status, kind ON outlast_instances WHEN new.kind = 0 BEGIN
    INSERT INTO outlast_counts VALUES (new.hub, new.status, 1) ON CONFLICT DO UPDATE SET heads = heads + 1;
END;

CREATE TRIGGER outlast_counts_left AFTER UPDATE OF status, kind ON outlast_instances WHEN old.kind = 0 BEGIN
    UPDATE outlast_counts SET heads = heads - 1 WHERE hub = old.hub AND status = old.status;
END;

CREATE TRIGGER outlast_counts_removed AFTER DELETE ON outlast_instances WHEN old.kind = 0 BEGIN
    UPDATE outlast_counts SET heads = heads - 1 WHERE hub = old.hub AND status = old.status;
END;
