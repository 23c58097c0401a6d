-- The clock, and the rules for due times that `HeadSchedule` gives in Rust. The planner inlines these.

CREATE OR REPLACE FUNCTION outlast.clock() RETURNS bigint LANGUAGE sql VOLATILE AS $$
    SELECT floor(date_part('epoch', clock_timestamp()) * 1000)::bigint
$$;

-- With a token, `millis` is the length of its lease, which ends by the year 10000. Without, it is a time.
CREATE OR REPLACE FUNCTION outlast.due(token bytea, millis bigint, now bigint) RETURNS bigint
LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN token IS NULL THEN greatest(millis, now) ELSE least(now + millis, 253402300800000) END
$$;

-- When a message or a timer in this group makes a listening head due.
CREATE OR REPLACE FUNCTION outlast.arrival(grp bigint, now bigint) RETURNS bigint LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE grp WHEN 0 THEN now ELSE grp END
$$;
