-- Version 2's access methods were other names for heap. They get their own handlers in
-- place, so that each table keeps its OID, and with that its grants and all that depends on it.
DO $$
DECLARE
  methods oid[] = ARRAY(SELECT oid FROM pg_am WHERE amname IN ('slrq', 'slrq_oblivious'));
BEGIN
  -- A TOAST table has the method of its table, and must stay a heap.
  DELETE FROM pg_depend
  WHERE classid = 'pg_class'::regclass AND objid IN (SELECT oid FROM pg_class WHERE relkind = 't')
    AND refclassid = 'pg_am'::regclass AND refobjid = ANY (methods);
  UPDATE pg_class SET relam = (SELECT oid FROM pg_am WHERE amname = 'heap') WHERE relkind = 't' AND relam = ANY (methods);

  UPDATE pg_am SET amhandler = CASE amname WHEN 'slrq' THEN 'slrq.handler' ELSE 'slrq.oblivious_handler' END::regproc
  WHERE oid = ANY (methods);
  INSERT INTO pg_depend SELECT tableoid, oid, 0, 'pg_proc'::regclass, amhandler, 0, 'n' FROM pg_am WHERE oid = ANY (methods);

  -- Updating a table's row also makes each backend look up its handler again.
  UPDATE pg_class c SET relhastriggers = EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid),
    relhassubclass = EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid)
  WHERE relam = ANY (methods);
END $$;

-- The id names this engine's counters and temporary tables at the DSP.
UPDATE slrq.installation SET id = (SELECT id FROM slrq.old_installation);

-- A table that version 2 had set aside has an empty meta. Version 2 did not mark a departed
-- table as leaving, which an empty definition says.
INSERT INTO slrq.registry (relid, table_id, meta, definition, departed, set_aside)
SELECT CASE WHEN NOT departed THEN relid END, table_id, meta,
  CASE WHEN departed THEN '' ELSE COALESCE(slrq.definition(relid), '{}') END, departed, meta = ''
FROM slrq.old_registry;

DROP TABLE slrq.old_installation, slrq.old_registry, slrq.sizes, slrq.work;
