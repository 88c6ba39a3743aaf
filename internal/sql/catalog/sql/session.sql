-- What the proxy asks in a client's session, and what rewritten statements call.

-- unsafe_settings lists, as they should be, the settings that would now put a
-- row or a bound on the engine's disk.
CREATE FUNCTION slrq.unsafe_settings() RETURNS TABLE (setting text) STABLE
BEGIN ATOMIC
  SELECT name || ' = ' || safe[1]
  FROM (VALUES ('log_statement', '{none}'::text[]), ('log_min_messages', '{log,fatal,panic}'),
               ('log_min_error_statement', '{panic}'), ('log_min_duration_statement', '{-1}'),
               ('log_min_duration_sample', '{-1}'), ('log_transaction_sample_rate', '{0}'),
               ('log_parameter_max_length_on_error', '{0}'), ('debug_print_parse', '{off}'),
               ('debug_print_rewritten', '{off}'), ('debug_print_plan', '{off}'),
               ('auto_explain.log_min_duration', '{-1}'), ('pg_stat_statements.track', '{none}')) settings (name, safe)
  WHERE current_setting(name, true) <> ALL (safe);
END;

-- confine keeps the transaction from spilling rows to a temporary file.
CREATE FUNCTION slrq.confine() RETURNS boolean LANGUAGE plpgsql SECURITY DEFINER PARALLEL SAFE
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF current_setting('temp_file_limit') <> '0' THEN
    PERFORM set_config('temp_file_limit', '0', true);
    PERFORM set_config('work_mem', '1GB', true) WHERE pg_size_bytes(current_setting('work_mem')) < pg_size_bytes('1GB');
  END IF;
  RETURN true;
END $$;

-- A feed's rows end in an array of these, which is NULL in most. An empty one comes
-- first. An é comes with any text that is not ASCII, and proves that the engine has
-- not converted that from the client's encoding.
CREATE DOMAIN slrq.canary AS text CHECK (CASE WHEN VALUE = '' THEN slrq.confine() ELSE VALUE = 'é' END);

-- view_text prints names as the caller's search_path needs them, and constants in a
-- form that reads back the same under any settings. It is NULL if the caller could not
-- use one of those names.
CREATE FUNCTION slrq.view_text(rel oid) RETURNS text STABLE
SET extra_float_digits = 3 SET DateStyle = ISO SET IntervalStyle = iso_8601 SET TimeZone = UTC
RETURN (SELECT pg_get_viewdef(rel) WHERE NOT EXISTS (
  SELECT FROM pg_rewrite r JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid,
    pg_identify_object(d.refclassid, d.refobjid, 0) used
  WHERE ev_class = rel AND NOT has_schema_privilege(to_regnamespace(used.schema), 'USAGE')));

CREATE FUNCTION slrq.survey(names text[], words name[]) RETURNS TABLE (survey json) STABLE
BEGIN ATOMIC
  SELECT json_build_object(
    'isolation', current_setting('transaction_isolation'),
    'read_only', current_setting('transaction_read_only')::boolean,
    'timeout', extract(epoch FROM current_setting('statement_timeout')::interval),
    'strategy', current_setting('slrq.strategy', true),
    'method', current_setting('default_table_access_method'),
    'encoding', current_setting('client_encoding'),
    'standard_strings', current_setting('standard_conforming_strings')::boolean,
    'array_nulls', current_setting('array_nulls')::boolean,
    'float_digits', current_setting('extra_float_digits')::integer,
    'spills', current_setting('temp_file_limit') <> '0',
    'parsing', ARRAY[current_setting('TimeZone'), current_setting('DateStyle'), current_setting('IntervalStyle'),
                     current_setting('timezone_abbreviations'), current_setting('lc_monetary'), current_setting('xmloption'),
                     current_setting('search_path'), current_setting('transform_null_equals')],
    'schema', current_schema,
    'unsafe', ARRAY(SELECT setting FROM slrq.unsafe_settings()),
    'overloaded', EXISTS (SELECT FROM pg_operator WHERE oid >= 16384),
    -- The users' operators, functions and types that a plan prints just as it prints the built-in ones.
    'shadowed', ARRAY(
      SELECT oprname FROM pg_operator WHERE oid >= 16384 AND pg_operator_is_visible(oid) AND GREATEST(oprleft, oprright) < 16384
      UNION ALL SELECT proname FROM pg_proc WHERE proname = ANY (words) AND CASE WHEN oid >= 16384 THEN pg_function_is_visible(oid) END
      UNION ALL SELECT typname FROM pg_type WHERE typname = ANY (words) AND CASE WHEN oid >= 16384 THEN pg_type_is_visible(oid) END),
    'relations', ARRAY(
      SELECT (
        SELECT json_build_object(
          'oid', c.oid::bigint, 'name', relname, 'kind', relkind, 'stamp', (SELECT stamp FROM slrq.registry WHERE relid = c.oid AND NOT departed),
          'schema', (SELECT nspname FROM pg_namespace WHERE oid = relnamespace),
          'row_type', reltype::bigint, 'array_type', (SELECT typarray::bigint FROM pg_type WHERE oid = reltype),
          'open', has_table_privilege(c.oid, 'SELECT') AND NOT relrowsecurity,
          'indexed', CASE WHEN relkind = 'i' THEN (SELECT relid::regclass::text FROM pg_index JOIN slrq.registry ON relid = indrelid WHERE indexrelid = c.oid AND NOT departed) END,
          'view', CASE WHEN relkind = 'v' THEN (
            SELECT json_build_object(
              'text', slrq.view_text(c.oid),
              'as_caller', pg_get_userbyid(relowner) = current_user OR EXISTS (
                SELECT FROM pg_options_to_table(reloptions) WHERE CASE option_name WHEN 'security_invoker' THEN option_value::boolean END),
              'barrier', (SELECT option_value::boolean FROM pg_options_to_table(reloptions) WHERE option_name = 'security_barrier'))
            FROM slrq.watched WHERE relid = c.oid) END)
        FROM pg_class c WHERE c.oid = rel)
      FROM unnest(names) WITH ORDINALITY given (name, n), to_regclass(name) rel
      ORDER BY n));
END;

-- lookup tells the proxy a session's settings, and what the names mean there.
-- It is survey behind PL/pgSQL, which keeps the plan.
CREATE FUNCTION slrq.lookup(names text[], words name[]) RETURNS json STABLE LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET jit = off SET enable_seqscan = off
AS $$ BEGIN RETURN (SELECT survey FROM slrq.survey(names, words)); END $$;

CREATE FUNCTION slrq.print(rel oid) RETURNS TABLE (printed json) STABLE
BEGIN ATOMIC
  SELECT json_object_agg(key, expression) FROM (
    SELECT 'column ' || attname, pg_get_expr(adbin, rel) FROM pg_attrdef JOIN pg_attribute ON attrelid = rel AND attnum = adnum WHERE adrelid = rel
    UNION ALL SELECT 'check ' || conname, pg_get_expr(conbin, rel) FROM pg_constraint WHERE conrelid = rel AND contype = 'c'
    UNION ALL SELECT n || ' ' || relname, CASE n WHEN 0 THEN pg_get_expr(indpred, rel) ELSE pg_get_indexdef(indexrelid, n, false) END
    FROM pg_index JOIN pg_class ON oid = indexrelid, generate_series(0, indnkeyatts) n WHERE indrelid = rel AND indisunique
  ) expressions (key, expression);
END;

-- expressions prints a table's own expressions as view_text does a view's.
CREATE FUNCTION slrq.expressions(rel oid) RETURNS json STABLE LANGUAGE plpgsql
SET extra_float_digits = 3 SET DateStyle = ISO SET IntervalStyle = iso_8601 SET TimeZone = UTC SET plan_cache_mode = force_generic_plan SET jit = off
AS $$ BEGIN RETURN (SELECT COALESCE(printed, '{}') FROM slrq.print(rel)); END $$;

-- collations says whether any column, domain, view or function in the database may bring
-- in a collation, and whether one is nondeterministic. Uses of "unicode", which is built
-- in from PostgreSQL 16, are not in pg_depend.
CREATE FUNCTION slrq.collations() RETURNS boolean[] STABLE LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
  RETURN ARRAY[
    EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_collation'::regclass)
    OR EXISTS (SELECT FROM pg_collation k WHERE collname = 'unicode'
      AND (EXISTS (SELECT FROM pg_attribute WHERE attrelid >= 16384 AND attcollation = k.oid) OR EXISTS (SELECT FROM pg_type WHERE oid >= 16384 AND typcollation = k.oid)))
    OR EXISTS (SELECT FROM pg_proc WHERE oid >= 16384 AND pronamespace <> 'slrq'::regnamespace AND (prosrc ~* 'collate' OR prosqlbody::text ~ 'COLLATEEXPR')),
    EXISTS (SELECT FROM pg_collation WHERE oid >= 16384 AND NOT collisdeterministic)];
END $$;

-- calls_users_code reports whether a statement with these words may call a user's
-- function that is not volatile, by its name or an operator's.
CREATE FUNCTION slrq.calls_users_code(words name[], statement text) RETURNS boolean STABLE LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN EXISTS (SELECT FROM pg_proc WHERE proname = ANY (words) AND oid >= 16384 AND pronamespace <> 'slrq'::regnamespace
                   AND (provolatile <> 'v' OR prolang = (SELECT oid FROM pg_language WHERE lanname = 'sql')))
      OR EXISTS (SELECT FROM pg_operator WHERE oid >= 16384 AND strpos(statement, oprname::text) > 0);
END $$;

-- violate fails a write. The proxy words the error.
CREATE FUNCTION slrq.violate(what integer) RETURNS record LANGUAGE plpgsql
AS $$ BEGIN RAISE USING ERRCODE = 'SLRQ1', MESSAGE = what; END $$;

-- An identity column takes its values with no privilege on its sequence.
CREATE FUNCTION slrq.next_identity_for_writer(sequence regclass) RETURNS bigint LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = sequence AND deptype = 'i'
    AND has_any_column_privilege(COALESCE(NULLIF(current_setting('role'), 'none'), session_user), refobjid, 'INSERT, UPDATE')) THEN
    RAISE insufficient_privilege USING MESSAGE = format('permission denied for sequence %s', sequence);
  END IF;
  RETURN nextval(sequence);
END $$;
CREATE FUNCTION slrq.next_identity(sequence oid) RETURNS bigint
RETURN CASE WHEN has_sequence_privilege(sequence, 'USAGE') THEN nextval(sequence) ELSE slrq.next_identity_for_writer(sequence) END;

-- fraction and draw serve TABLESAMPLE.
CREATE FUNCTION slrq.fraction(percent real) RETURNS double precision LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF (percent BETWEEN 0 AND 100) IS NOT TRUE THEN
    RAISE invalid_tablesample_argument USING MESSAGE = 'sample percentage must be between 0 and 100';
  END IF;
  RETURN percent / 100;
END $$;
CREATE FUNCTION slrq.draw(whole_row text, seed double precision) RETURNS double precision IMMUTABLE
RETURN (hashtextextended(whole_row, hashfloat8(seed)) & 4294967295) / 4294967296.0::double precision;

-- unreadable fails the decoy of a cursor whose rows the proxy streams.
CREATE FUNCTION slrq.unreadable() RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
  RAISE feature_not_supported USING MESSAGE = 'this cursor over an encrypted table cannot be read from here',
    HINT = 'A function can fetch only from one that was declared with SCROLL. A cursor that has failed is lost.';
END $$;

-- prepare_commit comes before the encrypted half of a transaction commits. A transaction
-- that commits in both shares the catalog's lock, and serializable ones go one at a time.
CREATE FUNCTION slrq.prepare_commit(reads text[], writes text[]) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off AS $$
DECLARE
  name text;
BEGIN
  IF pg_current_xact_id_if_assigned() IS NOT NULL AND writes <> '{}' THEN
    PERFORM pg_advisory_xact_lock_shared(1936486001);
  END IF;
  IF current_setting('transaction_isolation') = 'serializable' THEN
    PERFORM pg_advisory_xact_lock(1936486002);
    FOREACH name IN ARRAY reads LOOP
      PERFORM FROM slrq.touches WHERE table_name = name;
    END LOOP;
    IF writes <> '{}' AND NOT current_setting('transaction_read_only')::boolean THEN
      INSERT INTO slrq.touches SELECT unnest(writes);
    END IF;
    -- A transaction that the engine has doomed fails at its next read.
    PERFORM FROM slrq.installation;
  END IF;
END $$;

-- may_maintain reports whether the caller may rebuild a table's indexes.
CREATE FUNCTION slrq.may_maintain(rel oid) RETURNS boolean STABLE
RETURN (SELECT pg_has_role(relowner, 'USAGE')
          OR has_table_privilege(rel, CASE WHEN current_setting('server_version_num')::integer >= 170000 THEN 'MAINTAIN' END) IS TRUE
        FROM pg_class WHERE oid = rel);

-- is_steady reports whether a statement with these words calls nothing, by its name or an
-- operator's, that could have an effect or give another value in the next statement.
CREATE FUNCTION slrq.is_steady(words name[], statement text) RETURNS boolean STABLE LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN NOT EXISTS (SELECT FROM pg_proc WHERE proname = ANY (words) AND pronamespace <> 'slrq'::regnamespace
                       AND (provolatile = 'v' OR oid >= 16384 AND provolatile = 's' OR proname = 'statement_timestamp'))
     AND NOT EXISTS (SELECT FROM pg_operator o JOIN pg_proc f ON f.oid = oprcode WHERE o.oid >= 16384 AND provolatile <> 'i' AND strpos(statement, oprname::text) > 0);
END $$;

-- unchanged fails a statement whose read was narrowed by rows that it no longer sees.
CREATE FUNCTION slrq.unchanged(same boolean) RETURNS boolean STABLE LANGUAGE plpgsql AS $$
BEGIN
  IF NOT same THEN
    RAISE serialization_failure USING MESSAGE = 'a relation that narrows the read of an encrypted table changed as the statement began',
      HINT = 'Run the statement again.';
  END IF;
  RETURN true;
END $$;
