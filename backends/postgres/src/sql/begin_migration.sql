-- Opens the transaction of a migration, once no other process is in one.

BEGIN ISOLATION LEVEL READ COMMITTED;
-- The lock of hub 0, which does not exist.
SELECT pg_advisory_xact_lock(1869968492, 0);
-- `IF NOT EXISTS` would need the right to create schemas even where an administrator has made this one.
DO $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'outlast') THEN
        CREATE SCHEMA outlast;
    END IF;
END $$;
CREATE TABLE IF NOT EXISTS outlast.versions (version integer PRIMARY KEY);
