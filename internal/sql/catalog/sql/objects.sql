-- Version 3 of what the proxy keeps in the engine. None of it is a protected row or a secret.

CREATE FUNCTION slrq.handler(internal) RETURNS table_am_handler
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'slrq_handler';
CREATE FUNCTION slrq.oblivious_handler(internal) RETURNS table_am_handler
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'slrq_oblivious_handler';
CREATE FUNCTION slrq.horizon() RETURNS bigint
LANGUAGE c AS 'MODULE_PATHNAME', 'slrq_horizon';
CREATE FUNCTION slrq.report(topic text) RETURNS json
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'slrq_report';
CREATE FUNCTION slrq.set_row_count(rel oid, rows bigint) RETURNS void
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'slrq_set_row_count';
CREATE FUNCTION slrq.remove_commit_note(xid8) RETURNS void
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'slrq_remove_commit_note';
REVOKE ALL ON FUNCTION slrq.horizon, slrq.report, slrq.set_row_count, slrq.remove_commit_note FROM PUBLIC;

CREATE TABLE slrq.installation (
  version    integer NOT NULL,
  -- The id marks what this engine puts at the DSP.
  id         text NOT NULL DEFAULT left(md5(gen_random_uuid()::text), 16),
  -- These are the ids of the engines that this one was restored or upgraded from.
  former_ids text[] NOT NULL DEFAULT '{}',
  -- This says that the engine has had the DSP's list of tables at least once.
  filled     boolean NOT NULL DEFAULT false
);
INSERT INTO slrq.installation (version) VALUES (3);

-- The registry links each encrypted table to the table that the DSP stores. The
-- extension's registry.c relies on the order of the columns, and on the name of relid's index.
CREATE TABLE slrq.registry (
  relid      oid CONSTRAINT registry_relid_key UNIQUE, -- NULL once departed
  table_id   text CONSTRAINT registry_id_key PRIMARY KEY,
  meta       text NOT NULL, -- the definition that the DSP holds
  definition text NOT NULL, -- what slrq.definition said at that time
  -- The engine has dropped the table or made it a plaintext table. The DSP must drop it too,
  -- if it is marked as leaving there, or if definition is empty.
  departed   boolean NOT NULL DEFAULT false,
  -- The DSP has no such table any more, but other objects depend on the engine's.
  set_aside  boolean NOT NULL DEFAULT false
);

-- Whoever can write to the registry can read any stored table. So pg_write_all_data and
-- default privileges must not be enough.
CREATE FUNCTION slrq.require_superuser() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) THEN
    RAISE insufficient_privilege USING MESSAGE = format('permission denied for table %s', tg_table_name);
  END IF;
  RETURN NULL;
END $$;
CREATE TRIGGER require_superuser BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON slrq.installation
EXECUTE FUNCTION slrq.require_superuser();
CREATE TRIGGER require_superuser BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON slrq.registry
EXECUTE FUNCTION slrq.require_superuser();
ALTER TABLE slrq.installation ENABLE ALWAYS TRIGGER require_superuser;
ALTER TABLE slrq.registry ENABLE ALWAYS TRIGGER require_superuser;

-- waive_needs gives up what a table's stored definition needs and this engine lacks, such
-- as a trigger that was lost with another engine. The commit then stores the table as it is here.
CREATE FUNCTION slrq.waive_needs(rel regclass) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) THEN
    RAISE insufficient_privilege USING MESSAGE = 'only a superuser may waive what an encrypted table needs';
  END IF;
  EXECUTE format('LOCK ONLY %s', rel);
  -- The commit will find that this engine had all of the needs, and has removed some.
  UPDATE slrq.registry SET definition = definition::jsonb || jsonb_build_object('needs', meta::jsonb->'needs')
  WHERE relid = rel AND NOT set_aside;
  IF NOT FOUND THEN
    RAISE wrong_object_type USING MESSAGE = format('%s is not an encrypted table', rel);
  END IF;
  -- This makes the commit look at the table.
  UPDATE pg_class SET relname = relname WHERE oid = rel;
END $$;

-- session_role is the role in effect outside any SECURITY DEFINER function.
CREATE FUNCTION slrq.session_role() RETURNS name STABLE
RETURN COALESCE(NULLIF(current_setting('role'), 'none'), session_user)::name;

-- The sizes come from the proxy, so they are NULL in a session that has none. A table that
-- this transaction has made is not registered yet, and has only its name.
CREATE FUNCTION slrq.list_tables()
RETURNS TABLE (rel oid, table_schema text, table_name text, range_columns text[], rows bigint, bytes bigint, index_bytes bigint)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  -- The proxy first brings in what other engines have done, so this comes before the query.
  report jsonb = slrq.report('sizes');
BEGIN
  RETURN QUERY
  SELECT c.oid, nspname::text, relname::text, ARRAY(SELECT json_array_elements_text(meta::json->'range_columns')),
    (report->table_id->'rows')::bigint, (report->table_id->'bytes')::bigint, (report->table_id->'index_bytes')::bigint
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_am a ON a.oid = relam
  LEFT JOIN LATERAL (SELECT table_id, meta, set_aside FROM slrq.registry WHERE relid = c.oid OFFSET 0) r ON true
  WHERE amname IN ('slrq', 'slrq_oblivious') AND relkind IN ('r', 'm') AND set_aside IS NOT TRUE
    AND NOT pg_is_other_temp_schema(relnamespace) AND has_any_column_privilege(slrq.session_role(), c.oid, 'SELECT, INSERT');
END $$;

CREATE OR REPLACE VIEW slrq.tables WITH (security_barrier) AS
SELECT table_schema, table_name, range_columns, rows, bytes, index_bytes FROM slrq.list_tables()
WHERE has_any_column_privilege(rel, 'SELECT, INSERT');

CREATE FUNCTION slrq.list_progress() RETURNS TABLE (pid integer, table_name text, phase text, done bigint, total bigint)
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
  SELECT pid, table_name, phase, done, total
  FROM json_to_recordset(slrq.report('progress')) AS work (pid integer, table_name text, phase text, done bigint, total bigint)
  LEFT JOIN pg_stat_get_activity(NULL) USING (pid)
  WHERE pg_has_role(slrq.session_role(), usesysid, 'USAGE') OR pg_has_role(slrq.session_role(), 'pg_read_all_stats', 'USAGE')
$$;

CREATE OR REPLACE VIEW slrq.progress WITH (security_barrier) AS SELECT * FROM slrq.list_progress();

GRANT EXECUTE ON FUNCTION slrq.waive_needs, slrq.list_tables, slrq.list_progress TO PUBLIC;
GRANT SELECT ON slrq.tables, slrq.progress TO PUBLIC;
