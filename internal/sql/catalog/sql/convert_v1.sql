-- Version 1's stubs were foreign tables. Each becomes an ordinary table in place, so that
-- it keeps its OID, and with that its grants, its comments and all that depends on it. It
-- trades its kind and its storage with a new, empty table, which is then dropped.
DO $$
DECLARE
  stub regclass;
  spare regclass;
BEGIN
  FOR stub IN SELECT relid FROM slrq.stubs JOIN pg_class c ON c.oid = relid LOOP
    CREATE TABLE pg_slrq.spare () USING slrq;
    spare = to_regclass('pg_slrq.spare');
    UPDATE pg_class c SET (relkind, relam, relfilenode, reltablespace, relfrozenxid, relminmxid, relreplident, relpages)
      = (o.relkind, o.relam, o.relfilenode, o.reltablespace, o.relfrozenxid, o.relminmxid, o.relreplident, 0)
    FROM pg_class o WHERE (c.oid, o.oid) IN ((stub, spare), (spare, stub));
    UPDATE pg_foreign_table SET ftrelid = spare WHERE ftrelid = stub;
    UPDATE pg_depend SET objid = CASE objid WHEN stub THEN spare ELSE stub END
    WHERE classid = 'pg_class'::regclass AND objid IN (stub, spare) AND refclassid IN ('pg_foreign_server'::regclass, 'pg_am'::regclass);
    DROP FOREIGN TABLE pg_slrq.spare;
    -- Any ALTER TABLE adds the TOAST table that is missing, and fails unless it has the strongest lock.
    EXECUTE format('ALTER TABLE %s SET WITHOUT OIDS', stub);
  END LOOP;
END $$;
