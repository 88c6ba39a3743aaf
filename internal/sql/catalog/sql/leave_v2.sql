-- Takes away version 2 of the slrq schema, apart from what base.sql makes and what
-- convert_v2.sql needs. Version 2 kept an empty heap table for each encrypted table, with
-- two triggers, and two foreign tables in the schema pg_slrq.
ALTER EVENT TRIGGER slrq_guard_drop DISABLE;
ALTER EVENT TRIGGER slrq_guard_change DISABLE;
ALTER EVENT TRIGGER slrq_guard_rewrite DISABLE;
ALTER EVENT TRIGGER slrq_guard_start DISABLE;

-- The members of an extension cannot be dropped; see hide.sql.
DO $$
DECLARE
  member text;
BEGIN
  FOR member IN
    SELECT 'FUNCTION ' || oid::regprocedure FROM pg_proc WHERE pronamespace = 'slrq'::regnamespace
    UNION ALL SELECT 'TABLE ' || oid::regclass FROM pg_class WHERE relnamespace = 'slrq'::regnamespace AND relkind = 'r'
    UNION ALL SELECT 'EVENT TRIGGER ' || evtname FROM pg_event_trigger WHERE evtfoid = 'slrq.guard'::regproc
    UNION ALL SELECT unnest(ARRAY['VIEW slrq.watched', 'VIEW slrq.claimed', 'DOMAIN slrq.canary', 'FOREIGN DATA WRAPPER slrq_feed', 'SERVER slrq_feed'])
  LOOP
    EXECUTE 'ALTER EXTENSION plpgsql DROP ' || member;
  END LOOP;
END $$;

DROP FOREIGN DATA WRAPPER slrq_feed CASCADE;
DROP SCHEMA pg_slrq;
DROP DOMAIN slrq.canary;

-- This takes the triggers and the event triggers along.
DO $$
BEGIN
  EXECUTE (SELECT format('DROP FUNCTION %s CASCADE', string_agg(oid::regprocedure::text, ', ')) FROM pg_proc WHERE pronamespace = 'slrq'::regnamespace);
END $$;
DROP VIEW slrq.watched, slrq.claimed;
DROP TABLE slrq.windows, slrq.feeders, slrq.touches;
ALTER TABLE slrq.installation RENAME TO old_installation;
ALTER TABLE slrq.registry RENAME TO old_registry;

-- Version 2 gave the database this setting. Any other value is the user's.
DO $$
BEGIN
  IF EXISTS (SELECT FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase
             WHERE datname = current_database() AND setrole = 0 AND 'slrq.strategy=auto' = ANY (setconfig)) THEN
    EXECUTE format('ALTER DATABASE %I RESET slrq.strategy', current_database());
  END IF;
END $$;
