-- Making stubs, and keeping each equal to its table whatever route a command takes.

CREATE FUNCTION slrq.refuse_write() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF tg_op = 'TRUNCATE' AND EXISTS (SELECT FROM slrq.windows WHERE pid = pg_backend_pid() AND tg_relid = ANY (relids)) THEN
    RETURN NULL;
  END IF;
  RAISE feature_not_supported USING MESSAGE = format('%s is not supported here, because "%s" is an encrypted table', tg_op, tg_table_name),
    HINT = 'Write to it in a statement of its own, through the proxy: not from a function, a DO block, a trigger or a rule, nor in syntax newer than PostgreSQL 16''s.';
END $$;

-- companion names a stub's guard or feed. Those of a temporary table are temporary too.
CREATE FUNCTION slrq.companion(rel oid, kind text) RETURNS text STABLE
RETURN (SELECT CASE relpersistence WHEN 't' THEN 'pg_temp' ELSE 'pg_slrq' END || '.slrq_' || kind || '_' || rel FROM pg_class WHERE oid = rel);

-- program has the engine ask the proxy for a scan. Without a script, it gives bytes that are no row.
CREATE FUNCTION slrq.program(request text) RETURNS text STABLE
RETURN format('set -- %s; f=./pgslrq-feed-%s; [ -s $f ] && . $f || { printf xxxx; exit 1; }', request, (SELECT oid FROM pg_database WHERE datname = current_database()));

-- detach takes away what would be in the way of ALTER TABLE. The feed stays, under
-- another name, as the type of the rows that were stored before.
CREATE FUNCTION slrq.detach(rel regclass) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
BEGIN
  IF to_regclass(slrq.companion(rel, 'guard')) IS NOT NULL THEN
    EXECUTE format('LOCK ONLY %1$s; DROP FOREIGN TABLE %2$s; ALTER FOREIGN TABLE %3$s RENAME TO slrq_old_%4$s; DROP TRIGGER slrq_rows ON %1$s; DROP TRIGGER slrq_statements ON %1$s',
      rel, slrq.companion(rel, 'guard'), slrq.companion(rel, 'feed'), rel::oid);
  END IF;
END $$;

-- attach makes a table the stub of the DSP's table with the given id and definition.
CREATE FUNCTION slrq.attach(rel regclass, id text, stored text) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
DECLARE
  guard text = slrq.companion(rel, 'guard');
  feed text = slrq.companion(rel, 'feed');
  -- The format's header comes first.
  program text = $f$printf 'PGCOPY\n\377\r\n\0\0\0\0\0\0\0\0\0'; $f$
    || slrq.program(format('%%s %s %s', id, left(encode(sha256(convert_to(stored, 'UTF8')), 'hex'), 16)));
  options text = $f$SERVER slrq_feed OPTIONS (format 'binary', program %L)$f$;
  shape jsonb;
BEGIN
  PERFORM slrq.detach(rel);
  EXECUTE format('CREATE FOREIGN TABLE %s ("slrq.canary" slrq.canary[]) INHERITS (%s) %s', guard, rel, format(options, format(program, 'guard')));
  EXECUTE format('CREATE FOREIGN TABLE %s (%s "slrq.old" bytea, "slrq.canary" slrq.canary[]) %s; GRANT SELECT, UPDATE ON %1$s TO PUBLIC', feed,
    (SELECT string_agg(format('%I %s%s,', attname, format_type(atttypid, atttypmod), ' COLLATE ' || NULLIF(attcollation, 0)::regcollation), ' ' ORDER BY attnum)
     FROM pg_attribute WHERE attrelid = rel AND attnum > 0 AND NOT attisdropped), format(options, format(program, 'feed')));
  EXECUTE format('CREATE TRIGGER slrq_statements BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON %1$s EXECUTE FUNCTION slrq.refuse_write();
    CREATE TRIGGER slrq_rows BEFORE INSERT ON %1$s FOR EACH ROW EXECUTE FUNCTION slrq.refuse_write();
    ALTER TABLE ONLY %1$s ENABLE ALWAYS TRIGGER slrq_statements, ENABLE ALWAYS TRIGGER slrq_rows', rel);

  -- What SQL has no words for: the triggers are not dumped; the guard and the feed go with
  -- the stub; the guard is given its generated columns, and is not pruned by a constraint
  -- that old rows may break; and no statistics are left of rows that were once plaintext.
  UPDATE pg_trigger SET tgisinternal = true WHERE tgrelid = rel AND tgname IN ('slrq_rows', 'slrq_statements');
  DELETE FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = guard::regclass AND refclassid = 'pg_class'::regclass AND refobjid = rel;
  INSERT INTO pg_depend SELECT 'pg_class'::regclass, companion::regclass, 0, 'pg_class'::regclass, rel, 0, 'a' FROM unnest(ARRAY[guard, feed]) companion;
  UPDATE pg_attribute SET attgenerated = '' WHERE attrelid = guard::regclass AND attgenerated <> '';
  UPDATE pg_constraint SET convalidated = false WHERE conrelid = guard::regclass AND contype = 'c';
  DELETE FROM pg_statistic WHERE starelid = rel OR starelid IN (SELECT indexrelid FROM pg_index WHERE indrelid = rel);
  DELETE FROM pg_statistic_ext_data WHERE stxoid IN (SELECT oid FROM pg_statistic_ext WHERE stxrelid = rel);
  UPDATE pg_class SET relpages = 10, reltuples = (SELECT GREATEST(max(rows), 1000) FROM slrq.sizes WHERE table_id = id) WHERE oid IN (guard::regclass, feed::regclass);

  shape = slrq.definition(rel);
  DELETE FROM slrq.registry WHERE relid = rel OR table_id = id;
  INSERT INTO slrq.registry VALUES (rel, id, stored, shape, md5(id || stored || shape::text));
END $$;

-- tidy drops the feeds that detach left.
CREATE FUNCTION slrq.tidy() RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  old regclass;
BEGIN
  FOR old IN SELECT oid FROM pg_class WHERE relname LIKE 'slrq\_old\_%' AND relkind = 'f' AND relnamespace IN ('pg_slrq'::regnamespace, pg_my_temp_schema()) LOOP
    EXECUTE format('DROP FOREIGN TABLE %s', old);
  END LOOP;
END $$;

-- count_rows gives the planner the counts in slrq.sizes. A command that met its writes to
-- pg_class would fail, so it takes ANALYZE's lock, and leaves a busy table for the next time.
-- file_fdw takes a program's output to be 10 pages; with that in relpages, it believes reltuples.
CREATE FUNCTION slrq.count_rows(exact boolean) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  behind record;
BEGIN
  FOR behind IN
    SELECT relid, rows, array_agg(c.oid) AS parts FROM slrq.sizes JOIN slrq.registry USING (table_id)
    JOIN pg_class c ON c.oid = ANY (ARRAY[relid, to_regclass('pg_slrq.slrq_guard_' || relid), to_regclass('pg_slrq.slrq_feed_' || relid)]::oid[])
    WHERE NOT departed AND CASE WHEN exact THEN reltuples <> rows::real ELSE abs(reltuples - rows) > greatest(100, rows / 10) END
    GROUP BY 1, 2
  LOOP
    EXIT WHEN NOT pg_try_advisory_xact_lock(1936486001, 1); -- for GRANT, which locks no table
    BEGIN
      EXECUTE format('LOCK ONLY %s IN SHARE UPDATE EXCLUSIVE MODE NOWAIT', behind.relid::regclass);
      UPDATE pg_class SET reltuples = behind.rows, relpages = CASE relkind WHEN 'f' THEN 10 ELSE 0 END
      WHERE oid IN (SELECT oid FROM pg_class WHERE oid = ANY (behind.parts) FOR UPDATE SKIP LOCKED);
    EXCEPTION WHEN lock_not_available OR syntax_error_or_access_rule_violation OR invalid_schema_name THEN -- busy, or just gone
    END;
  END LOOP;
END $$;

-- funnel makes the table through which COPY FROM's data is read, or with NULL drops it.
CREATE FUNCTION slrq.funnel(rel regclass, copy json) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF copy IS NULL THEN
    DROP FOREIGN TABLE pg_temp.pgslrq_funnel;
    RETURN;
  END IF;
  EXECUTE format('CREATE FOREIGN TABLE pg_temp.pgslrq_funnel (%s) SERVER slrq_feed OPTIONS (program %L%s); GRANT SELECT ON pg_temp.pgslrq_funnel TO PUBLIC',
    (SELECT string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ' ORDER BY n)
     FROM json_array_elements_text(copy->'columns') WITH ORDINALITY given (name, n) JOIN pg_attribute ON attrelid = rel AND attname = name),
    slrq.program('funnel - -'), (SELECT string_agg(format(', %I %L', key, value), '') FROM json_each_text(copy->'options')));
END $$;
REVOKE ALL ON FUNCTION slrq.detach, slrq.attach, slrq.tidy, slrq.count_rows, slrq.funnel FROM PUBLIC;

-- manage does one step for the proxy, in a client's transaction. Only the proxy can make the token.
CREATE FUNCTION slrq.manage(token bytea, step text, rel oid, id text, stored text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF token IS NULL OR token IS DISTINCT FROM (
    SELECT sha256(secret || sha256(convert_to(step || ' ' || rel || ' ' || manage.id || ' ' || stored, 'UTF8'))) FROM slrq.installation
  ) THEN
    RAISE insufficient_privilege USING MESSAGE = 'only the proxy may change an encrypted table''s stub';
  END IF;
  INSERT INTO slrq.windows VALUES (pg_backend_pid(), '{}', false, true) ON CONFLICT (pid) DO UPDATE SET busy = true;
  CASE step
  WHEN 'create' THEN UPDATE slrq.windows SET creating = true WHERE pid = pg_backend_pid();
  WHEN 'open' THEN UPDATE slrq.windows SET relids = relids || rel WHERE pid = pg_backend_pid();
  WHEN 'detach' THEN PERFORM slrq.detach(rel);
  WHEN 'attach' THEN PERFORM slrq.attach(rel, id, stored);
  WHEN 'funnel' THEN PERFORM slrq.funnel(rel, NULLIF(stored, '')::json);
  WHEN 'forget' THEN DELETE FROM slrq.registry WHERE relid = rel;
  WHEN 'depart' THEN UPDATE slrq.registry SET departed = true WHERE relid = rel;
  WHEN 'close' THEN
    PERFORM slrq.tidy();
    DELETE FROM slrq.windows WHERE pid = pg_backend_pid();
  END CASE;
  UPDATE slrq.windows SET busy = false WHERE pid = pg_backend_pid();
END $$;

-- inspect tells the proxy what a table is now, and what rules it out.
CREATE FUNCTION slrq.inspect(rel oid) RETURNS json STABLE LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
  RETURN json_build_object('definition', slrq.definition(rel), 'unportable', slrq.unportable(rel),
    'temporary', (SELECT relpersistence = 't' FROM pg_class WHERE oid = rel),
    'permitted', has_server_privilege('slrq', 'USAGE'),
    'old', (SELECT ARRAY[t.oid::bigint, typarray::bigint] FROM pg_type t WHERE typrelid = to_regclass(slrq.companion(rel, 'old'))),
    'misuse', (SELECT m FROM slrq.misuse(ARRAY[rel]) m LIMIT 1),
    'skipper', (SELECT oid::regprocedure FROM pg_proc WHERE oid >= 16384 AND pronamespace <> 'slrq'::regnamespace
                AND prosrc ~* '\m(only|copy)\M' AND slrq.skipped(prosrc, ARRAY[rel]) IS NOT NULL LIMIT 1));
END $$;

CREATE FUNCTION slrq.sharers() RETURNS json STABLE
RETURN (SELECT COALESCE(json_agg(json_build_object('oid', relid::bigint, 'schema', definition->>'schema', 'name', definition->>'name', 'stamp', stamp)), '[]')
        FROM slrq.registry JOIN pg_class c ON c.oid = relid
        WHERE NOT departed AND NOT pg_is_other_temp_schema(relnamespace) AND (definition->'types' <> '[]' OR definition->'sequences' <> '[]'));

CREATE FUNCTION slrq.changed(rels oid[]) RETURNS json STABLE
RETURN to_json(ARRAY(SELECT relid::bigint FROM slrq.registry WHERE relid = ANY (rels) AND definition IS DISTINCT FROM slrq.definition(relid)));

CREATE FUNCTION slrq.add_first_label(enum regtype, label text) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  EXECUTE format('ALTER TYPE %s ADD VALUE IF NOT EXISTS %L%s', enum, label,
    (SELECT format(' BEFORE %L', enumlabel) FROM pg_enum WHERE enumtypid = enum ORDER BY enumsortorder LIMIT 1));
END $$;

CREATE FUNCTION slrq.guard() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
  allowed slrq.windows;
  stubs oid[];
  harmed text;
  wrong record;
  context text;
BEGIN
  SELECT * INTO allowed FROM slrq.windows WHERE pid = pg_backend_pid();
  IF allowed.busy THEN
    RETURN;
  END IF;

  IF tg_event = 'ddl_command_start' AND tg_tag IN ('GRANT', 'REVOKE', 'DROP OWNED') THEN
    PERFORM pg_advisory_xact_lock_shared(1936486001, 1); -- see count_rows
    RETURN;
  END IF;

  -- These would put rows in a heap before the end of the command could refuse them.
  IF tg_event = 'ddl_command_start' OR tg_event = 'table_rewrite' THEN
    GET DIAGNOSTICS context = PG_CONTEXT;
    context = CASE WHEN context ~ '\n' THEN context ELSE current_query() END;
    IF allowed IS NULL AND (CASE tg_event WHEN 'table_rewrite' THEN pg_event_trigger_table_rewrite_reason() & 8 <> 0 ELSE true END)
      AND (context ~* '\m(using|method)\s*"?slrq' OR current_setting('default_table_access_method') ~ '^slrq' AND context !~* '\m(using|method)\s*"?heap') THEN
      RAISE feature_not_supported USING MESSAGE = format('%s is not supported here, because it would make an encrypted table', tg_tag),
        HINT = 'Make one with CREATE TABLE, in a statement of its own, through the proxy. For plaintext, write USING heap.';
    END IF;
    RETURN;
  END IF;

  stubs = ARRAY(SELECT relid FROM slrq.registry WHERE NOT departed AND relid <> ALL (COALESCE(allowed.relids, '{}')));
  IF tg_event = 'sql_drop' THEN
    SELECT definition->>'name' INTO harmed FROM slrq.registry
    WHERE relid = ANY (stubs) AND EXISTS (
      SELECT FROM pg_event_trigger_dropped_objects()
      WHERE classid = 'pg_class'::regclass AND objid = relid
        OR object_name IN ('slrq_guard_' || relid, 'slrq_feed_' || relid)
        OR object_type = 'trigger' AND original AND EXISTS (SELECT FROM pg_class WHERE oid = relid)
          AND (SELECT count(*) FROM pg_trigger WHERE tgrelid = relid AND tgname IN ('slrq_rows', 'slrq_statements')) <> 2
        -- Only a table that the object could be part of is read: another session may be dropping the rest.
        OR CASE WHEN (original OR normal) AND CASE
                   WHEN object_type IN ('table constraint', 'default value') THEN address_names[2] = definition->>'name'
                   WHEN object_type = 'index' THEN is_temporary OR schema_name = definition->>'schema'
                   WHEN object_type IN ('domain constraint', 'sequence') THEN definition->'types' <> '[]' OR definition->'sequences' <> '[]' END
                 AND EXISTS (SELECT FROM pg_class WHERE oid = relid) THEN definition <> slrq.definition(relid) END);
  ELSE
    IF EXISTS (SELECT FROM pg_event_trigger_ddl_commands() WHERE schema_name IN ('slrq', 'pg_slrq')) THEN
      RAISE feature_not_supported USING MESSAGE = format('%s is not supported here, because the schema slrq belongs to the proxy', tg_tag);
    END IF;
    SELECT object_identity INTO harmed FROM pg_event_trigger_ddl_commands() JOIN slrq.claimed ON classid = 'pg_class'::regclass AND relid = objid
    WHERE relid <> ALL (stubs) AND relid <> ALL (COALESCE(allowed.relids, '{}')) AND (allowed.creating IS NOT TRUE OR relkind <> 'r')
      AND to_regclass(slrq.companion(relid, 'guard')) IS NULL;
    IF FOUND THEN
      RAISE feature_not_supported USING MESSAGE = format('%s is not supported here, because it would make %s an encrypted table', tg_tag, harmed),
        HINT = 'Make one in a statement of its own, through the proxy, without VIRTUAL columns or other syntax newer than PostgreSQL 16''s. For plaintext, write USING heap.';
    END IF;
    IF stubs = '{}' THEN
      RETURN;
    END IF;
    SELECT * INTO wrong FROM slrq.misuse(stubs) LIMIT 1;
    IF FOUND THEN
      RAISE feature_not_supported USING MESSAGE = format('%s is not supported on encrypted tables', wrong.feature), HINT = wrong.hint;
    END IF;
    SELECT name INTO harmed FROM pg_event_trigger_ddl_commands(), slrq.skipped(CASE
      WHEN object_type IN ('function', 'procedure') THEN pg_get_functiondef(objid)
      WHEN object_type IN ('view', 'materialized view') THEN pg_get_viewdef(objid)
      WHEN object_type = 'rule' THEN pg_get_ruledef(objid)
      WHEN object_type = 'policy' THEN (SELECT concat(pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)) FROM pg_policy WHERE oid = objid)
      END, stubs) name WHERE name IS NOT NULL AND tg_tag LIKE 'CREATE%';
    IF FOUND THEN
      RAISE feature_not_supported USING MESSAGE = format('ONLY or COPY is not supported here, because "%s" is an encrypted table', harmed),
        HINT = 'It would read no rows. Leave out ONLY, or copy a SELECT.';
    END IF;
    SELECT definition->>'name' INTO harmed
    FROM slrq.registry JOIN pg_class c ON c.oid = relid
    WHERE relid = ANY (stubs) AND CASE WHEN EXISTS (
        SELECT FROM pg_event_trigger_ddl_commands()
        WHERE objid IN (relid, relnamespace, reltype)
          OR objid IN (SELECT oid FROM pg_constraint WHERE conrelid = relid UNION ALL SELECT indexrelid FROM pg_index WHERE indrelid = relid
                       UNION ALL SELECT oid FROM pg_trigger WHERE tgrelid = relid)
          OR object_type IN ('type', 'sequence', 'schema', 'domain constraint', 'extension') AND tg_tag <> 'CREATE TABLE'
            AND (definition->'types' <> '[]' OR definition->'sequences' <> '[]' OR definition->'extensions' <> '[]'))
      THEN definition <> slrq.definition(relid) OR NOT EXISTS (SELECT FROM slrq.claimed k WHERE k.relid = c.oid)
        OR (SELECT count(*) FROM pg_trigger WHERE tgrelid = relid AND tgenabled = 'A' AND tgname IN ('slrq_rows', 'slrq_statements')) <> 2 END;
  END IF;
  IF harmed IS NOT NULL THEN
    RAISE feature_not_supported USING
      MESSAGE = format('%s is not supported here, because it would change encrypted table "%s"', tg_tag, harmed),
      HINT = 'Alter or drop an encrypted table through the proxy, by a statement of its own that names it.';
  END IF;
END $$;

-- They stay off until a proxy starts, so that a backup's stubs can be loaded first.
CREATE EVENT TRIGGER slrq_guard_drop ON sql_drop EXECUTE FUNCTION slrq.guard();
CREATE EVENT TRIGGER slrq_guard_change ON ddl_command_end EXECUTE FUNCTION slrq.guard();
CREATE EVENT TRIGGER slrq_guard_rewrite ON table_rewrite EXECUTE FUNCTION slrq.guard();
CREATE EVENT TRIGGER slrq_guard_start ON ddl_command_start
  WHEN TAG IN ('CREATE TABLE AS', 'SELECT INTO', 'CREATE MATERIALIZED VIEW', 'GRANT', 'REVOKE', 'DROP OWNED') EXECUTE FUNCTION slrq.guard();
DO $$
DECLARE
  name text;
BEGIN
  FOR name IN SELECT evtname FROM pg_event_trigger WHERE evtfoid = 'slrq.guard'::regproc LOOP
    EXECUTE format('ALTER EVENT TRIGGER %I DISABLE', name);
  END LOOP;
END $$;
