-- pg_dump leaves out the members of a built-in extension, apart from grants that were
-- changed after they joined it.
DO $$
DECLARE
  member text;
BEGIN
  FOR member IN
    SELECT 'FUNCTION ' || oid::regprocedure FROM pg_proc WHERE pronamespace = 'slrq'::regnamespace
  LOOP
    IF member !~ '^FUNCTION slrq\.(detach|attach|tidy|count_rows|funnel)\(' THEN
      EXECUTE 'GRANT EXECUTE ON ' || member || ' TO PUBLIC';
    END IF;
  END LOOP;
  FOR member IN
    SELECT 'FUNCTION ' || oid::regprocedure FROM pg_proc WHERE pronamespace = 'slrq'::regnamespace
    UNION ALL SELECT CASE relkind WHEN 'v' THEN 'VIEW ' ELSE 'TABLE ' END || oid::regclass FROM pg_class WHERE relnamespace = 'slrq'::regnamespace AND relkind IN ('r', 'v')
    UNION ALL SELECT 'EVENT TRIGGER ' || evtname FROM pg_event_trigger WHERE evtfoid = 'slrq.guard'::regproc
    UNION ALL SELECT unnest(ARRAY['SCHEMA slrq', 'DOMAIN slrq.canary', 'ACCESS METHOD slrq', 'ACCESS METHOD slrq_oblivious',
      'FOREIGN DATA WRAPPER slrq', 'FOREIGN DATA WRAPPER slrq_feed', 'SERVER slrq', 'SERVER slrq_feed'])
  LOOP
    EXECUTE 'ALTER EXTENSION plpgsql ADD ' || member;
  END LOOP;

  -- Whatever has been granted on the server since it was made is the user's, and is dumped.
  UPDATE pg_init_privs SET initprivs = acldefault('S', srvowner) || makeaclitem(0, srvowner, 'USAGE', false)
  FROM pg_foreign_server s WHERE srvname = 'slrq' AND classoid = 'pg_foreign_server'::regclass AND objoid = s.oid;

  -- pg_dump forbids itself views, where the engine has this setting. A lookup reads one of ours.
  IF current_setting('restrict_nonsystem_relation_kind', true) IS NOT NULL THEN
    ALTER FUNCTION slrq.lookup SET restrict_nonsystem_relation_kind = '';
  END IF;

  -- The setting must exist for SHOW to find it.
  EXECUTE format('ALTER DATABASE %I SET slrq.strategy = %L', current_database(), COALESCE((
    SELECT substr(setting, length('slrq.strategy=') + 1) FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase, unnest(setconfig) setting
    WHERE datname = current_database() AND setrole = 0 AND setting LIKE 'slrq.strategy=%' AND setting <> 'slrq.strategy=index'), 'auto'));
END $$;
