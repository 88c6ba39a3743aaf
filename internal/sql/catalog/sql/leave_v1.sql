-- Takes away version 1 of the slrq schema, apart from what base.sql makes and what
-- convert_v1.sql needs.
DROP EVENT TRIGGER slrq_guard_drop;
DROP EVENT TRIGGER slrq_guard_change;
DROP FUNCTION slrq.guard, slrq.register, slrq.unreadable, slrq.make_funnel, slrq.lookup, slrq.survey, slrq.unsafe_settings,
  slrq.unportable, slrq.definition, slrq.view_text, slrq.describe;
DROP VIEW slrq.watched;
DROP TABLE slrq.installation;
ALTER FOREIGN DATA WRAPPER slrq NO HANDLER;

-- Version 1 put file_fdw in its schema, if it was not there already. A user may have come to rely on it.
DO $$
BEGIN
  IF EXISTS (SELECT FROM pg_extension WHERE extname = 'file_fdw' AND extnamespace = 'slrq'::regnamespace) THEN
    DROP EXTENSION file_fdw;
  END IF;
EXCEPTION WHEN dependent_objects_still_exist THEN
  ALTER EXTENSION file_fdw SET SCHEMA public;
END $$;

-- Version 1 gave the database this setting. Any other value is the user's.
DO $$
BEGIN
  IF EXISTS (SELECT FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase
             WHERE datname = current_database() AND setrole = 0 AND 'slrq.strategy=index' = ANY (setconfig)) THEN
    EXECUTE format('ALTER DATABASE %I RESET slrq.strategy', current_database());
  END IF;
END $$;
