-- pg_dump leaves the slrq schema out, so a backup saves the registry through these functions.

-- export_registry describes the registry by names, as of the transaction's snapshot.
CREATE FUNCTION slrq.export_registry() RETURNS jsonb STABLE LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  SELECT jsonb_build_object('engine_ids', former_ids || id, 'filled', filled, 'tables', ARRAY(
    SELECT jsonb_build_object(
      'name', quote_ident(nspname) || '.' || quote_ident(relname), 'table_id', table_id, 'meta', meta, 'needs', NULLIF(definition, '')::jsonb->'needs',
      'departed', departed, 'unmarked', definition = '', 'set_aside', set_aside, 'populated', relispopulated)
    FROM slrq.registry LEFT JOIN pg_class c ON c.oid = relid LEFT JOIN pg_namespace n ON n.oid = relnamespace
    WHERE departed OR relpersistence <> 't' ORDER BY table_id))
  FROM slrq.installation
$$;

-- import_registry links the tables that pg_restore has made to their stored tables again.
CREATE FUNCTION slrq.import_registry(saved jsonb) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  t record;
BEGIN
  UPDATE slrq.installation
  SET former_ids = ARRAY(SELECT jsonb_array_elements_text(saved->'engine_ids')), filled = (saved->'filled')::boolean;
  FOR t IN
    SELECT *, to_regclass(name) AS rel FROM jsonb_to_recordset(saved->'tables')
      AS tables (name text, table_id text, meta text, needs jsonb, departed boolean, unmarked boolean, set_aside boolean, populated boolean)
  LOOP
    CONTINUE WHEN t.rel IS NULL AND NOT t.departed;
    -- The rows of an encrypted materialized view are in the store, so it needs no refresh.
    UPDATE pg_class SET relispopulated = true WHERE oid = t.rel AND t.populated AND NOT relispopulated;
    -- The table meets the needs that it met before, even if another table in their names was renamed since.
    INSERT INTO slrq.registry VALUES (t.rel, t.table_id, t.meta,
      CASE WHEN t.unmarked THEN '' ELSE jsonb_strip_nulls(COALESCE(slrq.definition(t.rel), '{}')::jsonb || jsonb_build_object('needs', t.needs))::text END,
      t.departed, t.set_aside);
  END LOOP;
END $$;

REVOKE ALL ON FUNCTION slrq.export_registry, slrq.import_registry FROM PUBLIC;
