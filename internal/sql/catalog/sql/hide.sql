-- pg_dump leaves out the members of a built-in extension, apart from grants that were
-- changed after they joined it. So the proxy's objects join plpgsql.
DO $$
DECLARE
  member text;
BEGIN
  FOR member IN
    SELECT command FROM (
      SELECT tableoid, oid, 'ROUTINE ' || oid::regprocedure FROM pg_proc WHERE pronamespace = 'slrq'::regnamespace
      UNION ALL SELECT tableoid, oid, CASE relkind WHEN 'v' THEN 'VIEW ' ELSE 'TABLE ' END || oid::regclass
        FROM pg_class WHERE relnamespace = 'slrq'::regnamespace AND relkind IN ('r', 'v')
      UNION ALL SELECT tableoid, oid, 'SCHEMA slrq' FROM pg_namespace WHERE nspname = 'slrq'
      UNION ALL SELECT tableoid, oid, 'ACCESS METHOD ' || amname FROM pg_am WHERE amname IN ('slrq', 'slrq_oblivious')
      UNION ALL SELECT tableoid, oid, 'FOREIGN DATA WRAPPER slrq' FROM pg_foreign_data_wrapper WHERE fdwname = 'slrq'
      UNION ALL SELECT tableoid, oid, 'SERVER slrq' FROM pg_foreign_server WHERE srvname = 'slrq') ours (class, object, command)
    WHERE slrq.extension_of(class, object) IS NULL
  LOOP
    EXECUTE 'ALTER EXTENSION plpgsql ADD ' || member;
  END LOOP;

  -- Whatever has been granted on the server since it was made is the user's, and is dumped.
  UPDATE pg_init_privs SET initprivs = acldefault('S', srvowner) || makeaclitem(0, srvowner, 'USAGE', false)
  FROM pg_foreign_server s WHERE srvname = 'slrq' AND classoid = 'pg_foreign_server'::regclass AND objoid = s.oid;
END $$;
