-- Version 1 kept a foreign table for each encrypted table. Each becomes a table in place,
-- so that it keeps its OID, and with that its grants, its comments and all that depends on it.
-- It trades its kind and its storage with a new, empty table, which is then dropped.
DO $$
DECLARE
  stub regclass;
  spare regclass;
BEGIN
  FOR stub IN SELECT relid FROM slrq.stubs JOIN pg_class c ON c.oid = relid LOOP
    CREATE TABLE slrq.spare () USING slrq;
    spare = to_regclass('slrq.spare');
    UPDATE pg_class c SET (relkind, relam, relfilenode, reltablespace, relfrozenxid, relminmxid, relreplident, relpages)
      = (o.relkind, o.relam, o.relfilenode, o.reltablespace, o.relfrozenxid, o.relminmxid, o.relreplident, 0)
    FROM pg_class o WHERE (c.oid, o.oid) IN ((stub, spare), (spare, stub));
    UPDATE pg_foreign_table SET ftrelid = spare WHERE ftrelid = stub;
    UPDATE pg_depend SET objid = CASE objid WHEN stub THEN spare ELSE stub END
    WHERE classid = 'pg_class'::regclass AND objid IN (stub, spare) AND refclassid IN ('pg_foreign_server'::regclass, 'pg_am'::regclass);
    DROP FOREIGN TABLE slrq.spare;
  END LOOP;
END $$;

-- The proxy then gives each table the index that its range columns are short for.
INSERT INTO slrq.registry (relid, table_id, meta, definition)
SELECT relid, table_id, meta, slrq.definition(relid) FROM slrq.stubs JOIN pg_class c ON c.oid = relid;
DROP TABLE slrq.stubs, slrq.sizes;
