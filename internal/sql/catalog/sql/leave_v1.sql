-- Takes away version 1 of the slrq schema, apart from what base.sql makes and the list of stubs.
DROP EVENT TRIGGER slrq_guard_drop;
DROP EVENT TRIGGER slrq_guard_change;
DROP FUNCTION slrq.guard, slrq.register, slrq.unreadable, slrq.make_funnel, slrq.lookup, slrq.survey, slrq.unsafe_settings,
  slrq.unportable, slrq.definition, slrq.view_text, slrq.describe;
DROP VIEW slrq.watched;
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
