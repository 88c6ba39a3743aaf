-- A stub's definition, and what an encrypted table cannot have.

-- base is a type with each domain replaced by what is behind it.
CREATE FUNCTION slrq.base(INOUT type oid, INOUT typmod integer, OUT element oid, OUT is_enum boolean) STABLE LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  t pg_type;
BEGIN
  LOOP
    SELECT * INTO t FROM pg_type WHERE oid = type;
    EXIT WHEN t.typtype IS DISTINCT FROM 'd';
    type = t.typbasetype;
    typmod = t.typtypmod;
  END LOOP;
  element = 0;
  is_enum = t.typtype = 'e';
  IF EXISTS (SELECT FROM pg_type WHERE oid = t.typelem AND typarray = type) THEN
    SELECT b.type, b.typmod, b.is_enum, COALESCE(NULLIF(e.typarray, 0), base.type) INTO element, typmod, is_enum, type
    FROM slrq.base(t.typelem, base.typmod) b JOIN pg_type e ON e.oid = b.type;
  END IF;
END $$;

-- needs lists the users' objects that a table's definition rests on.
CREATE FUNCTION slrq.needs(rel oid) RETURNS TABLE (class oid, object oid, extension oid) STABLE
BEGIN ATOMIC
  WITH RECURSIVE parts (class, object) AS (
    SELECT 'pg_class'::regclass::oid, rel
    UNION SELECT 'pg_attrdef'::regclass::oid, oid FROM pg_attrdef WHERE adrelid = rel
    UNION SELECT 'pg_constraint'::regclass::oid, oid FROM pg_constraint WHERE conrelid = rel
    UNION SELECT 'pg_class'::regclass::oid, indexrelid FROM pg_index WHERE indrelid = rel
  ), used (class, object) AS (
    TABLE parts
    UNION
    SELECT next.* FROM used, LATERAL (
      SELECT refclassid, refobjid FROM pg_depend
      WHERE classid = class AND objid = object AND refobjid >= 16384 AND (class = 'pg_type'::regclass OR deptype = 'n')
        AND refclassid NOT IN ('pg_namespace'::regclass, 'pg_am'::regclass, 'pg_extension'::regclass)
        AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = class AND objid = object AND deptype = 'e')
      UNION ALL SELECT 'pg_constraint'::regclass::oid, oid FROM pg_constraint WHERE class = 'pg_type'::regclass AND contypid = object
    ) next)
  SELECT class, object, (SELECT refobjid FROM pg_depend WHERE classid = class AND objid = object AND deptype = 'e')
  FROM (TABLE used EXCEPT TABLE parts) needed;
END;

-- definition is the same in every session.
CREATE FUNCTION slrq.definition(rel oid) RETURNS jsonb STABLE LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off SET standard_conforming_strings = on SET bytea_output = hex
SET extra_float_digits = 3 SET DateStyle = ISO SET IntervalStyle = iso_8601 SET TimeZone = UTC SET plan_cache_mode = force_generic_plan SET jit = off AS $$
BEGIN RETURN (
  WITH needs AS (SELECT * FROM slrq.needs(rel)),
  sequences AS (
    SELECT objid AS sequence, refobjsubid AS attnum, true AS owned FROM pg_depend JOIN pg_sequence ON seqrelid = objid
    WHERE classid = 'pg_class'::regclass AND refclassid = 'pg_class'::regclass AND refobjid = rel
    UNION ALL
    SELECT refobjid, adnum, false FROM pg_attrdef d JOIN pg_depend ON classid = 'pg_attrdef'::regclass AND objid = d.oid AND refclassid = 'pg_class'::regclass
    JOIN pg_sequence ON seqrelid = refobjid WHERE adrelid = rel)
  SELECT jsonb_strip_nulls(jsonb_build_object(
    'schema', nspname, 'name', relname, 'oblivious', (SELECT amname = 'slrq_oblivious' FROM pg_am WHERE oid = relam),
    'columns', ARRAY(
      SELECT jsonb_build_object(
        'name', attname, 'type', format_type(atttypid, atttypmod), 'type_oid', CASE WHEN b.type < 10000 THEN b.type::bigint END,
        'not_null', attnotnull, 'identity', NULLIF(attidentity, ''),
        'collation', (SELECT collname FROM pg_collation WHERE oid = attcollation AND collname <> 'default'),
        CASE attgenerated WHEN '' THEN 'default' ELSE 'generated' END, (SELECT pg_get_expr(adbin, rel) FROM pg_attrdef WHERE adrelid = rel AND adnum = attnum),
        'local', jsonb_build_object(
          'number', attnum, 'oid', atttypid::bigint, 'base', b.type::bigint, 'base_name', format_type(b.type, -1), 'typmod', b.typmod,
          'element', b.element::bigint, 'enum', b.is_enum,
          'sequence', (SELECT min(sequence)::bigint FROM sequences s WHERE s.attnum = a.attnum AND attidentity <> ''),
          'default', (SELECT pg_get_expr(typdefaultbin, 0) FROM pg_type WHERE oid = atttypid),
          'byte_order', (SELECT CASE collprovider WHEN 'd' THEN datlocprovider = 'c' AND datcollate IN ('C', 'POSIX')
                                                  ELSE collprovider = 'c' AND collcollate IN ('C', 'POSIX') END
                         FROM pg_collation k, pg_database WHERE k.oid = attcollation AND datname = current_database())))
      FROM pg_attribute a, slrq.base(atttypid, atttypmod) b WHERE attrelid = rel AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
    'checks', ARRAY(
      SELECT jsonb_build_object('name', conname, 'expression', pg_get_expr(conbin, rel), 'not_valid', NOT convalidated)
      FROM pg_constraint WHERE conrelid = rel AND contype = 'c' ORDER BY conname),
    'indexes', ARRAY(
      SELECT jsonb_build_object(
        'name', x.relname, 'unique', indisunique, 'nulls_equal', indnullsnotdistinct, 'predicate', pg_get_expr(indpred, rel),
        'constraint', pg_get_constraintdef(k.oid),
        'definition', CASE WHEN k.oid IS NULL THEN substr(pg_get_indexdef(x.oid), 1 + length(format('CREATE %sINDEX %I ON %I.%I ',
          CASE WHEN indisunique THEN 'UNIQUE ' END, x.relname, CASE WHEN n.oid = pg_my_temp_schema() THEN 'pg_temp' ELSE nspname END, c.relname))) END,
        'ordered', (SELECT amname IN ('btree', 'hash', 'brin') FROM pg_am WHERE oid = x.relam),
        'parts', ARRAY(
          SELECT jsonb_build_object(
            'column', t.attname, 'expression', CASE WHEN t.attname IS NULL THEN pg_get_indexdef(x.oid, p.attnum, false) END,
            'type_oid', CASE WHEN b.is_enum AND b.element = 0 THEN 3500 WHEN b.type < 10000 THEN b.type::bigint END)
          FROM pg_attribute p LEFT JOIN pg_attribute t ON t.attrelid = rel AND t.attnum = indkey[p.attnum - 1],
            slrq.base(COALESCE(t.atttypid, p.atttypid), -1) b
          WHERE p.attrelid = x.oid AND p.attnum <= indnkeyatts ORDER BY p.attnum))
      FROM pg_index JOIN pg_class x ON x.oid = indexrelid
      LEFT JOIN pg_constraint k ON conrelid = rel AND conindid = x.oid AND contype IN ('p', 'u')
      WHERE indrelid = rel ORDER BY NOT indisprimary, x.relname),
    'sequences', ARRAY(
      SELECT jsonb_build_object(
        'schema', sn.nspname, 'name', q.relname, 'column', attname, 'owned', owned, 'descends', seqincrement < 0, 'type', format_type(seqtypid, NULL),
        'options', format('INCREMENT %s MINVALUE %s MAXVALUE %s START %s CACHE %s%s CYCLE', seqincrement, seqmin, seqmax, seqstart, seqcache, CASE WHEN NOT seqcycle THEN ' NO' END))
      FROM (SELECT sequence, attnum, bool_or(owned) AS owned FROM sequences GROUP BY 1, 2) s
      JOIN pg_sequence ON seqrelid = sequence JOIN pg_class q ON q.oid = sequence JOIN pg_namespace sn ON sn.oid = q.relnamespace
      JOIN pg_attribute a ON attrelid = rel AND a.attnum = s.attnum ORDER BY s.attnum, sequence),
    'types', ARRAY(
      SELECT jsonb_build_object(
        'schema', tn.nspname, 'name', typname, 'labels', ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder),
        'definition', CASE typtype WHEN 'd' THEN concat(format_type(typbasetype, typtypmod),
          (SELECT ' COLLATE ' || quote_ident(collname) FROM pg_collation WHERE oid = typcollation AND collname <> 'default'),
          ' DEFAULT (' || pg_get_expr(typdefaultbin, 0) || ')', CASE WHEN typnotnull THEN ' NOT NULL' END,
          (SELECT string_agg(format(' CONSTRAINT %I CHECK (%s)', conname, pg_get_expr(conbin, 0)), '' ORDER BY conname) FROM pg_constraint WHERE contypid = t.oid AND contype = 'c')) END)
      FROM needs JOIN pg_type t ON class = 'pg_type'::regclass AND t.oid = object JOIN pg_namespace tn ON tn.oid = typnamespace
      WHERE typtype IN ('d', 'e') AND extension IS NULL ORDER BY t.oid),
    'extensions', ARRAY(
      SELECT jsonb_build_object('schema', en.nspname, 'name', extname) FROM pg_extension e JOIN pg_namespace en ON en.oid = extnamespace
      WHERE e.oid IN (SELECT extension FROM needs) ORDER BY e.oid)))
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = rel);
END $$;

-- unportable names something in a table that an empty engine would lack, or would read differently.
CREATE FUNCTION slrq.unportable(rel oid) RETURNS text STABLE LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off AS $$
BEGIN RETURN (
  SELECT 'type ' || format_type(atttypid, NULL)
  FROM pg_attribute, slrq.base(atttypid, -1) b JOIN pg_type t ON t.oid IN (b.type, b.element)
  WHERE attrelid = rel AND attnum > 0 AND NOT attisdropped
    AND (typtype NOT IN ('b', 'e', 'r', 'm') OR typsend = 0 OR t.oid < 16384 AND typname ~ '^(reg|pg_(?!lsn|snapshot))')
  UNION ALL
  SELECT pg_describe_object(class, object, 0) FROM slrq.needs(rel)
  WHERE extension IS NULL AND class <> 'pg_constraint'::regclass
    AND NOT (class = 'pg_type'::regclass AND EXISTS (SELECT FROM pg_type WHERE oid = object AND (typtype IN ('d', 'e') OR typtype = 'b' AND typelem <> 0)))
    AND NOT (class = 'pg_class'::regclass AND EXISTS (SELECT FROM pg_sequence WHERE seqrelid = object))
  LIMIT 1);
END $$;

-- misuse names something about the given tables that the proxy would not enforce.
CREATE FUNCTION slrq.misuse(rels oid[], OUT rel oid, OUT feature text, OUT hint text) RETURNS SETOF record STABLE
BEGIN ATOMIC
  SELECT r, 'FOREIGN KEY', 'It could not be enforced. Leave it out, and check the reference in the application.'
  FROM pg_constraint, unnest(ARRAY[conrelid, confrelid]) r WHERE contype = 'f' AND r = ANY (rels)
  UNION ALL SELECT conrelid, CASE contype WHEN 'x' THEN 'EXCLUDE' ELSE 'a DEFERRABLE key' END, 'A plain UNIQUE is checked at the end of each statement.'
  FROM pg_constraint WHERE conrelid = ANY (rels) AND (contype = 'x' OR contype IN ('p', 'u') AND condeferrable)
  UNION ALL SELECT tgrelid, 'a TRIGGER', 'It would never fire. Do its work in the statement, or in a generated column.'
  FROM pg_trigger WHERE tgrelid = ANY (rels) AND NOT tgisinternal
  UNION ALL SELECT ev_class, 'a RULE', 'Write the statement that it stands for.' FROM pg_rewrite WHERE ev_class = ANY (rels)
  UNION ALL SELECT oid, 'row security', 'Grant a view with security_barrier.' FROM pg_class WHERE oid = ANY (rels) AND (relrowsecurity OR relforcerowsecurity)
  UNION ALL SELECT polrelid, 'a row security POLICY', 'Grant a view with security_barrier.' FROM pg_policy WHERE polrelid = ANY (rels)
  UNION ALL SELECT r, 'inheritance (INHERIT) or partitioning', 'Use one table, or a view with UNION ALL.'
  FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid, unnest(ARRAY[inhrelid, inhparent]) r
  WHERE r = ANY (rels) AND NOT (relkind = 'f' AND relname = 'slrq_guard_' || inhparent)
  UNION ALL SELECT prrelid, 'a PUBLICATION', 'The engine has none of its rows to publish.' FROM pg_publication_rel WHERE prrelid = ANY (rels)
  UNION ALL SELECT attrelid, 'a VIRTUAL column', 'Make it STORED.' FROM pg_attribute WHERE attrelid = ANY (rels) AND attgenerated = 'v';
END;

-- skipped finds a table that SQL text reads with ONLY or COPY, which pass over its guard.
CREATE FUNCTION slrq.skipped(code text, rels oid[]) RETURNS name STABLE
RETURN (SELECT relname FROM regexp_matches(code, '(?:(?:\m(?:from|join|table)|[,(])\s*only\M\s*\(?|\mcopy\M)\s*(?:(?:"[^"]+"|\w+)\s*\.\s*)?(?:"([^"]+)"|(\w+))', 'gi') found
        JOIN pg_class ON oid = ANY (rels) AND relname = COALESCE(found[1], lower(found[2])) LIMIT 1);
