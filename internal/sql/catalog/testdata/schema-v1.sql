-- Version 1 of what the proxy keeps in the engine. None of it is a protected row.
--
-- Most of these functions run in a client's session. Their bodies are bound
-- when they are made, so nothing on the client's search_path can shadow a
-- function or an operator in them.

CREATE SCHEMA slrq;
GRANT USAGE ON SCHEMA slrq TO PUBLIC;

-- A stub is a foreign table on a file that cannot exist, so a read that the
-- proxy did not rewrite fails. The validator lets no table name another file.
CREATE EXTENSION IF NOT EXISTS file_fdw SCHEMA slrq;
DO $$ BEGIN
  EXECUTE format('CREATE FOREIGN DATA WRAPPER slrq HANDLER %s.file_fdw_handler OPTIONS (filename %L)',
    (SELECT extnamespace::regnamespace FROM pg_extension WHERE extname = 'file_fdw'),
    '/dev/null/an encrypted table is read only through pgslrq');
  EXECUTE format('ALTER DATABASE %I SET slrq.strategy = %L', current_database(), 'index');
END $$;
ALTER FOREIGN DATA WRAPPER slrq VALIDATOR postgresql_fdw_validator;
CREATE SERVER slrq FOREIGN DATA WRAPPER slrq;
GRANT USAGE ON FOREIGN SERVER slrq TO PUBLIC;

-- Row security keeps out pg_read_all_data, pg_write_all_data and default privileges.
CREATE TABLE slrq.installation (version integer NOT NULL, secret bytea NOT NULL);
ALTER TABLE slrq.installation ENABLE ROW LEVEL SECURITY;

-- Only a foreign table that is listed here stands for an encrypted table.
CREATE TABLE slrq.stubs (
  relid      regclass PRIMARY KEY,
  table_id   text NOT NULL UNIQUE,
  meta       text NOT NULL, -- as the DSP holds it
  definition jsonb NOT NULL -- what slrq.definition must go on saying
);
ALTER TABLE slrq.stubs ENABLE ROW LEVEL SECURITY;
CREATE POLICY readable ON slrq.stubs FOR SELECT USING (true);
GRANT SELECT ON slrq.stubs TO PUBLIC;

CREATE UNLOGGED TABLE slrq.sizes (table_id text PRIMARY KEY, rows bigint, bytes bigint, index_bytes bigint);

CREATE VIEW slrq.tables WITH (security_barrier) AS
SELECT definition->>'schema' AS table_schema, definition->>'name' AS table_name,
       ARRAY(SELECT jsonb_array_elements_text(meta::jsonb->'range_columns')) AS range_columns,
       rows, bytes, index_bytes
FROM slrq.stubs LEFT JOIN slrq.sizes USING (table_id)
WHERE has_any_column_privilege(relid, 'SELECT');
GRANT SELECT ON slrq.tables TO PUBLIC;

-- The stubs, and the views over them.
CREATE VIEW slrq.watched AS
WITH RECURSIVE watched (relid) AS (
  SELECT relid::oid FROM slrq.stubs
  UNION
  SELECT c.oid
  FROM watched
  JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = relid AND d.classid = 'pg_rewrite'::regclass
  JOIN pg_rewrite r ON r.oid = d.objid
  JOIN pg_class c ON c.oid = r.ev_class AND c.relkind = 'v')
SELECT relid FROM watched;
GRANT SELECT ON slrq.watched TO PUBLIC;

-- describe and view_text print names as the caller's search_path needs them,
-- and constants in a form that reads back the same under any settings.
CREATE FUNCTION slrq.describe(rel oid) RETURNS jsonb STABLE
SET extra_float_digits = 3 SET DateStyle = ISO SET IntervalStyle = iso_8601 SET TimeZone = UTC
RETURN jsonb_build_object(
  'columns', ARRAY(
    SELECT jsonb_build_object(
      'name', attname, 'type', format_type(atttypid, atttypmod), 'type_oid', atttypid::bigint, 'not_null', attnotnull,
      'collation', (SELECT collname FROM pg_collation WHERE oid = attcollation AND collname <> 'default'),
      'default', (SELECT pg_get_expr(adbin, rel) FROM pg_attrdef WHERE adrelid = rel AND adnum = attnum))
    FROM pg_attribute WHERE attrelid = rel AND attnum > 0 ORDER BY attnum),
  'checks', ARRAY(
    SELECT jsonb_build_object('name', conname, 'expression', pg_get_expr(conbin, rel))
    FROM pg_constraint WHERE conrelid = rel AND contype = 'c' ORDER BY conname));

CREATE FUNCTION slrq.view_text(rel oid) RETURNS text STABLE
SET extra_float_digits = 3 SET DateStyle = ISO SET IntervalStyle = iso_8601
RETURN (SELECT pg_get_viewdef(rel) FROM slrq.watched WHERE relid = rel);

-- definition is the same in every session.
CREATE FUNCTION slrq.definition(rel oid) RETURNS jsonb STABLE
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off SET standard_conforming_strings = on SET bytea_output = hex
RETURN (SELECT slrq.describe(rel) || jsonb_build_object('schema', nspname, 'name', relname)
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = rel);

-- unportable names something in a table that an empty engine would lack, or
-- would read differently.
CREATE FUNCTION slrq.unportable(rel oid) RETURNS text STABLE
RETURN (
  SELECT 'type ' || format_type(atttypid, NULL)
  FROM pg_attribute JOIN pg_type t ON t.oid IN (atttypid, (SELECT typelem FROM pg_type WHERE oid = atttypid))
  WHERE attrelid = rel AND attnum > 0
    AND (t.oid >= 10000 OR typtype NOT IN ('b', 'r', 'm') OR typsend = 0 OR typname ~ '^(reg|pg_(?!lsn|snapshot))')
  UNION ALL
  SELECT pg_describe_object(refclassid, refobjid, 0)
  FROM pg_depend
  WHERE (classid, objid) IN (SELECT 'pg_class'::regclass::oid, rel
                             UNION ALL SELECT 'pg_attrdef'::regclass::oid, oid FROM pg_attrdef WHERE adrelid = rel
                             UNION ALL SELECT 'pg_constraint'::regclass::oid, oid FROM pg_constraint WHERE conrelid = rel)
    AND refobjid >= 16384 AND refobjid <> rel
    AND refclassid NOT IN ('pg_namespace'::regclass, 'pg_foreign_server'::regclass)
  LIMIT 1);

-- unsafe_settings lists, as they should be, the settings that would now put a
-- row or a bound in the engine's log.
CREATE FUNCTION slrq.unsafe_settings() RETURNS TABLE (setting text) STABLE
BEGIN ATOMIC
  SELECT name || ' = ' || safe[1]
  FROM (VALUES ('log_statement', '{none}'::text[]), ('log_min_messages', '{log,fatal,panic}'),
               ('log_min_error_statement', '{panic}'), ('log_min_duration_statement', '{-1}'),
               ('log_min_duration_sample', '{-1}'), ('log_transaction_sample_rate', '{0}'),
               ('log_parameter_max_length_on_error', '{0}'), ('debug_print_parse', '{off}'),
               ('debug_print_rewritten', '{off}'), ('debug_print_plan', '{off}'),
               ('auto_explain.log_min_duration', '{-1}')) settings (name, safe)
  WHERE current_setting(name, true) <> ALL (safe);
END;

CREATE FUNCTION slrq.survey(names text[]) RETURNS TABLE (survey jsonb) STABLE
BEGIN ATOMIC
  SELECT jsonb_build_object(
    'isolation', current_setting('transaction_isolation'),
    'read_only', current_setting('transaction_read_only')::boolean,
    'timeout', extract(epoch FROM current_setting('statement_timeout')::interval),
    'strategy', current_setting('slrq.strategy', true),
    'encoding', current_setting('client_encoding'),
    'standard_strings', current_setting('standard_conforming_strings')::boolean,
    'array_nulls', current_setting('array_nulls')::boolean,
    'parsing', ARRAY[current_setting('TimeZone'), current_setting('DateStyle'), current_setting('IntervalStyle'),
                     current_setting('timezone_abbreviations'), current_setting('lc_monetary'), current_setting('xmloption'),
                     current_setting('search_path'), current_setting('transform_null_equals')],
    'schema', current_schema,
    'unsafe', ARRAY(SELECT setting FROM slrq.unsafe_settings()),
    'relations', ARRAY(
      SELECT (
        SELECT jsonb_build_object(
          'oid', c.oid::bigint, 'name', relname, 'table_id', table_id, 'meta', meta,
          'schema', (SELECT nspname FROM pg_namespace WHERE oid = relnamespace),
          'row_type', reltype::bigint, 'array_type', (SELECT typarray::bigint FROM pg_type WHERE oid = reltype),
          'owned', pg_has_role(relowner, 'USAGE'), 'row_security', relrowsecurity,
          'as_caller', pg_get_userbyid(relowner) = current_user OR EXISTS (
            SELECT FROM pg_options_to_table(reloptions) WHERE CASE option_name WHEN 'security_invoker' THEN option_value::boolean END),
          'columns', ARRAY(
            SELECT jsonb_build_object('name', attname, 'type', atttypid::bigint, 'typmod', atttypmod,
              'typeName', format_type(atttypid, -1),
              'byteOrder', (SELECT CASE collprovider WHEN 'd' THEN datlocprovider = 'c' AND datcollate IN ('C', 'POSIX')
                                                     ELSE collprovider = 'c' AND collcollate IN ('C', 'POSIX') END
                            FROM pg_collation k, pg_database WHERE k.oid = attcollation AND datname = current_database()))
            FROM pg_attribute WHERE attrelid = relid AND attnum > 0 ORDER BY attnum),
          'view', CASE WHEN relkind = 'v' THEN slrq.view_text(c.oid) END,
          'barrier', (SELECT option_value::boolean FROM pg_options_to_table(reloptions) WHERE option_name = 'security_barrier'))
        FROM pg_class c LEFT JOIN slrq.stubs ON relid = c.oid
        WHERE c.oid = rel)
      FROM unnest(names) WITH ORDINALITY given (name, n), to_regclass(name) rel
      ORDER BY n));
END;

-- lookup tells the proxy a session's settings, and what the names mean there.
-- It is survey behind PL/pgSQL, which keeps the plan.
CREATE FUNCTION slrq.lookup(names text[]) RETURNS jsonb STABLE LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET jit = off
AS $$ BEGIN RETURN (SELECT survey FROM slrq.survey(names)); END $$;

-- make_funnel makes the temporary view that COPY FROM fills in a table's place.
-- Its trigger stores nothing. It sends each row to the proxy in a notice, with the
-- number of the first check that the row violates.
CREATE FUNCTION slrq.make_funnel(rel regclass, recode boolean) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  shape jsonb = slrq.describe(rel);
  part jsonb;
  checks text;
  options text = CASE WHEN recode THEN 'SET client_encoding = UTF8' END;
BEGIN
  EXECUTE format('CREATE VIEW pg_temp.pgslrq_funnel AS SELECT (NULL::%s).*', rel);
  FOR part IN SELECT value FROM jsonb_array_elements(shape->'columns') WHERE value->>'default' IS NOT NULL LOOP
    EXECUTE format('ALTER VIEW pg_temp.pgslrq_funnel ALTER %I SET DEFAULT (%s)', part->>'name', part->>'default');
  END LOOP;
  SELECT string_agg(format('WHEN NOT (%s) THEN %L', value->>'expression', ordinality - 1), ' ' ORDER BY ordinality)
  INTO checks FROM jsonb_array_elements(shape->'checks') WITH ORDINALITY;
  IF checks IS NOT NULL THEN
    checks = format($f$, DETAIL = (SELECT CASE %s ELSE '' END FROM (SELECT NEW.*) AS %I)$f$, checks, slrq.definition(rel)->>'name');
    options = concat(options, ' SET search_path = pg_catalog, pg_temp');
  END IF;
  -- A trigger that returned the row would keep a copy of it until COPY ends.
  EXECUTE format('CREATE FUNCTION pg_temp.pgslrq_funnel() RETURNS trigger LANGUAGE plpgsql %s AS %L', options, format($f$
    #variable_conflict use_column
    BEGIN
      RAISE INFO USING ERRCODE = 'SLRQ0', MESSAGE = pg_catalog.encode(pg_catalog.record_send(NEW), 'hex') %s;
      RETURN NULL;
    END$f$, checks));
  CREATE TRIGGER funnel INSTEAD OF INSERT ON pg_temp.pgslrq_funnel FOR EACH ROW EXECUTE FUNCTION pg_temp.pgslrq_funnel();
END $$;

-- unreadable fails the decoy of a cursor whose rows the proxy streams.
CREATE FUNCTION slrq.unreadable() RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
  RAISE feature_not_supported USING MESSAGE = 'this cursor over an encrypted table cannot be read from here',
    HINT = 'A function can fetch only from one that was declared with SCROLL. A cursor that has failed is lost.';
END $$;

-- register lists a stub in the caller's transaction or, given an empty id,
-- strikes it off. Only the proxy can make the token.
CREATE FUNCTION slrq.register(token bytea, rel oid, id text, stored text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF token IS DISTINCT FROM (
    SELECT sha256(secret || sha256(convert_to(rel || ' ' || id || ' ' || stored, 'UTF8'))) FROM slrq.installation
  ) OR token IS NULL THEN
    RAISE insufficient_privilege USING MESSAGE = 'only the proxy may register an encrypted table';
  END IF;
  DELETE FROM slrq.stubs WHERE relid = rel;
  IF id <> '' THEN
    INSERT INTO slrq.stubs VALUES (rel, id, stored, slrq.definition(rel));
  END IF;
END $$;

-- guard keeps a stub equal to its table, whatever route a command takes.
CREATE FUNCTION slrq.guard() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  harmed text;
BEGIN
  IF tg_event = 'sql_drop' THEN
    SELECT definition->>'name' INTO harmed
    FROM slrq.stubs JOIN pg_event_trigger_dropped_objects() ON classid = 'pg_class'::regclass AND objid = relid;
  ELSE
    SELECT definition->>'name' INTO harmed
    FROM slrq.stubs JOIN pg_class c ON c.oid = relid
    WHERE CASE WHEN EXISTS (SELECT FROM pg_event_trigger_ddl_commands() WHERE objid IN (relid, relnamespace, reltype))
                 OR EXISTS (SELECT FROM pg_event_trigger_ddl_commands() JOIN pg_constraint k ON k.oid = objid WHERE conrelid = relid)
               THEN definition <> slrq.definition(relid) END
       OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = relid)
       OR EXISTS (SELECT FROM pg_rewrite WHERE ev_class = relid)
       OR EXISTS (SELECT FROM pg_inherits WHERE inhrelid = relid)
       OR EXISTS (SELECT FROM pg_inherits WHERE inhparent = relid);
  END IF;
  IF harmed IS NOT NULL THEN
    RAISE feature_not_supported USING
      MESSAGE = format('%s is not supported here, because it would change encrypted table "%s"', tg_tag, harmed),
      HINT = 'An encrypted table can be renamed, moved or dropped, by a statement of its own that names it.';
  END IF;
END $$;
CREATE EVENT TRIGGER slrq_guard_drop ON sql_drop EXECUTE FUNCTION slrq.guard();
CREATE EVENT TRIGGER slrq_guard_change ON ddl_command_end EXECUTE FUNCTION slrq.guard();
ALTER EVENT TRIGGER slrq_guard_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER slrq_guard_change ENABLE ALWAYS;

GRANT EXECUTE ON FUNCTION slrq.describe, slrq.view_text, slrq.definition, slrq.unportable, slrq.unsafe_settings,
  slrq.survey, slrq.lookup, slrq.make_funnel, slrq.unreadable, slrq.register TO PUBLIC;
