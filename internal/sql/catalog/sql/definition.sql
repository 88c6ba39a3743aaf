-- slrq.definition describes an encrypted table as JSON, for the proxy's package schema.
-- It runs at the commit of any DDL on the table, so it refuses nothing, and it reads the
-- catalogs only through their indexes. The functions before it serve it, and rely on its settings.

-- base is a type with each domain replaced by what is behind it.
CREATE FUNCTION slrq.base(INOUT type oid, INOUT typmod integer, OUT element oid, OUT is_enum boolean) STABLE LANGUAGE plpgsql AS $$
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
  IF t.typelem <> 0 THEN
    IF EXISTS (SELECT FROM pg_type WHERE oid = t.typelem AND typarray = type) THEN
      SELECT b.type, b.typmod, b.is_enum, COALESCE(NULLIF(e.typarray, 0), base.type) INTO element, typmod, is_enum, type
      FROM slrq.base(t.typelem, base.typmod) b JOIN pg_type e ON e.oid = b.type;
    END IF;
  END IF;
END $$;

-- extension_of returns the extension that an object belongs to, or NULL.
CREATE FUNCTION slrq.extension_of(class oid, object oid) RETURNS oid STABLE LANGUAGE plpgsql AS $$
BEGIN
  RETURN (SELECT refobjid FROM pg_depend WHERE classid = class AND objid = object AND deptype = 'e');
END $$;

-- is_unportable reports whether a default, a constraint or an index of the table rel uses an
-- object that a definition does not describe. The parts of a domain have no table, and
-- cannot use a sequence.
CREATE FUNCTION slrq.is_unportable(class regclass, object oid, rel oid) RETURNS boolean STABLE LANGUAGE plpgsql AS $$
BEGIN
  RETURN EXISTS (
    SELECT FROM pg_depend
    WHERE classid = class AND objid = object AND deptype = 'n' AND refobjid >= 16384 AND CASE
      WHEN refclassid IN ('pg_type'::regclass, 'pg_collation'::regclass, 'pg_namespace'::regclass) THEN false
      WHEN refclassid <> 'pg_class'::regclass THEN slrq.extension_of(refclassid, refobjid) IS NULL
      ELSE refobjid <> rel AND NOT EXISTS (
        SELECT FROM pg_class c WHERE c.oid = refobjid AND (relkind = 'c' OR relkind = 'S' AND class = 'pg_attrdef'::regclass)) END);
END $$;

-- collate_clause is empty for the default collation.
CREATE FUNCTION slrq.collate_clause(id oid) RETURNS text STABLE LANGUAGE plpgsql AS $$
BEGIN
  RETURN CASE WHEN id IN (0, 'default'::regcollation) THEN '' ELSE ' COLLATE ' || id::regcollation END;
END $$;

-- describe_type returns NULL for a type that cannot be rebuilt, or that comes with another.
CREATE FUNCTION slrq.describe_type(type oid) RETURNS jsonb STABLE LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on SET bytea_output = hex
SET extra_float_digits = 3 SET DateStyle = ISO SET IntervalStyle = iso_8601 SET TimeZone = UTC AS $$
DECLARE
  t pg_type;
  details jsonb;
BEGIN
  SELECT * INTO t FROM pg_type WHERE oid = type;
  IF t.typtype = 'e' THEN
    details = jsonb_build_object('labels', ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = type ORDER BY enumsortorder));
  ELSIF t.typtype = 'd' THEN
    details = jsonb_build_object(
      'definition', format_type(t.typbasetype, t.typtypmod) || slrq.collate_clause(t.typcollation),
      'default', pg_get_expr(t.typdefaultbin, 0),
      'unportable', t.typdefaultbin IS NOT NULL AND slrq.is_unportable('pg_type', type, 0),
      'not_null', t.typnotnull,
      'checks', ARRAY(
        SELECT jsonb_build_object('name', conname, 'expression', pg_get_expr(conbin, 0), 'unportable', slrq.is_unportable('pg_constraint', oid, 0))
        FROM pg_constraint WHERE contypid = type AND contype = 'c' ORDER BY conname));
  ELSIF t.typtype = 'c' THEN
    details = jsonb_build_object(
      'kind', (SELECT CASE relkind WHEN 'c' THEN 'composite' ELSE 'row' END FROM pg_class WHERE oid = t.typrelid),
      'attributes', ARRAY(
        SELECT jsonb_build_object('name', attname, 'type', format_type(atttypid, atttypmod) || slrq.collate_clause(attcollation))
        FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0 AND NOT attisdropped ORDER BY attnum));
  ELSIF t.typtype = 'r' THEN
    SELECT jsonb_build_object('kind', 'range', 'definition', format('RANGE (%s)', concat_ws(', ',
      'subtype = ' || format_type(rngsubtype, NULL),
      'multirange_type_name = ' || format_type(rngmultitypid, NULL),
      'collation = ' || NULLIF(rngcollation, 0)::regcollation,
      (SELECT 'subtype_opclass = ' || quote_ident(opcname) FROM pg_opclass WHERE oid = rngsubopc AND oid < 16384),
      CASE WHEN rngsubdiff::oid BETWEEN 1 AND 16383 THEN 'subtype_diff = ' || rngsubdiff::text END)))
    INTO details FROM pg_range WHERE rngtypid = type;
  END IF;
  RETURN details || jsonb_build_object('schema', (SELECT nspname FROM pg_namespace WHERE oid = t.typnamespace), 'name', t.typname);
END $$;

-- describe_prerequisites describes the types, extensions and collations that a table rests on.
CREATE FUNCTION slrq.describe_prerequisites(rel oid) RETURNS jsonb STABLE LANGUAGE plpgsql AS $$
DECLARE
  classes oid[];
  objects oid[];
BEGIN
  SELECT array_agg(refclassid), array_agg(refobjid) INTO classes, objects
  FROM (SELECT 'pg_class'::regclass, rel
        UNION ALL SELECT 'pg_attrdef'::regclass, oid FROM pg_attrdef WHERE adrelid = rel
        UNION ALL SELECT 'pg_constraint'::regclass, oid FROM pg_constraint WHERE conrelid = rel AND contype <> 'f'
        UNION ALL SELECT 'pg_class'::regclass, indexrelid FROM pg_index WHERE indrelid = rel) parts (class, object),
    LATERAL (SELECT * FROM pg_depend WHERE classid = class AND objid = object OFFSET 0) d
  WHERE deptype = 'n' AND refobjid >= 16384 AND (object <> rel OR objsubid > 0)
    AND refclassid NOT IN ('pg_namespace'::regclass, 'pg_class'::regclass)
    AND refobjid <> (SELECT reltype FROM pg_class WHERE oid = rel);
  IF objects IS NULL THEN
    RETURN '{}';
  END IF;

  RETURN (
    -- The limit on the depth ends a cycle between the constraints of two domains.
    WITH RECURSIVE paths (class, object, depth) AS (
      SELECT *, 0 FROM unnest(classes, objects)
      UNION
      SELECT refclassid, refobjid, depth + 1
      FROM paths, LATERAL (
        SELECT class, object
        UNION ALL SELECT 'pg_constraint'::regclass, oid FROM pg_constraint WHERE contypid = object
        UNION ALL SELECT 'pg_class'::regclass, typrelid FROM pg_type WHERE oid = object AND typrelid <> 0) parts (part_class, part),
        LATERAL (SELECT * FROM pg_depend WHERE classid = part_class AND objid = part OFFSET 0) d
      WHERE class = 'pg_type'::regclass AND depth < 32 AND slrq.extension_of(class, object) IS NULL
        AND deptype IN ('n', 'i') AND refobjid >= 16384 AND refobjid <> object
        AND (part_class <> 'pg_class'::regclass OR objsubid > 0)
        AND refclassid NOT IN ('pg_namespace'::regclass, 'pg_class'::regclass)
    ), used AS MATERIALIZED (
      SELECT class, object, max(depth) AS depth, slrq.extension_of(class, object) AS extension FROM paths GROUP BY 1, 2
    )
    SELECT jsonb_build_object(
      'types', ARRAY(
        SELECT described FROM used, slrq.describe_type(object) described
        WHERE class = 'pg_type'::regclass AND extension IS NULL AND described IS NOT NULL
        ORDER BY depth DESC, described->>'schema', described->>'name'),
      'extensions', ARRAY(
        SELECT jsonb_build_object('schema', (SELECT nspname FROM pg_namespace WHERE oid = extnamespace), 'name', extname)
        FROM pg_extension WHERE oid IN (SELECT extension FROM used) ORDER BY oid),
      'collations', ARRAY(
        SELECT jsonb_build_object('schema', (SELECT nspname FROM pg_namespace WHERE oid = collnamespace), 'name', collname,
          -- to_jsonb reads the columns that only some versions have.
          'options', concat_ws(', ',
            'provider = ' || CASE collprovider WHEN 'i' THEN 'icu' WHEN 'b' THEN 'builtin' ELSE 'libc' END,
            'locale = ' || quote_literal(COALESCE(to_jsonb(k)->>'colllocale', to_jsonb(k)->>'colliculocale')),
            'lc_collate = ' || quote_literal(collcollate), 'lc_ctype = ' || quote_literal(collctype),
            'rules = ' || quote_literal(to_jsonb(k)->>'collicurules'), 'deterministic = ' || collisdeterministic))
        FROM used JOIN pg_collation k ON k.oid = object
        WHERE class = 'pg_collation'::regclass AND extension IS NULL ORDER BY collname, collnamespace)));
END $$;

CREATE FUNCTION slrq.describe_columns(rel oid) RETURNS jsonb STABLE LANGUAGE plpgsql AS $$
BEGIN
  RETURN to_jsonb(ARRAY(
    SELECT jsonb_build_object(
      'name', attname, 'type', format_type(atttypid, atttypmod), 'type_oid', CASE WHEN b.type < 10000 THEN b.type::bigint END,
      'not_null', attnotnull, 'identity', NULLIF(attidentity, ''), 'virtual', attgenerated = 'v',
      'collation', NULLIF(collname, 'default'),
      'collation_schema', (SELECT NULLIF(nspname, 'pg_catalog') FROM pg_namespace WHERE oid = collnamespace),
      CASE attgenerated WHEN '' THEN 'default' ELSE 'generated' END, pg_get_expr(adbin, rel),
      'unportable', adbin IS NOT NULL AND slrq.is_unportable('pg_attrdef', d.oid, rel),
      'local', jsonb_build_object(
        'number', attnum, 'oid', atttypid::bigint, 'base', b.type::bigint, 'typmod', b.typmod, 'element', b.element::bigint, 'enum', b.is_enum))
    FROM pg_attribute
    CROSS JOIN slrq.base(atttypid, atttypmod) b
    LEFT JOIN pg_attrdef d ON adrelid = rel AND adnum = attnum
    LEFT JOIN LATERAL (SELECT collname, collnamespace FROM pg_collation WHERE oid = attcollation OFFSET 0) k ON true
    WHERE attrelid = rel AND attnum > 0 AND NOT attisdropped ORDER BY attnum));
END $$;

CREATE FUNCTION slrq.describe_checks(rel oid) RETURNS jsonb STABLE LANGUAGE plpgsql AS $$
BEGIN
  RETURN to_jsonb(ARRAY(
    SELECT jsonb_build_object(
      'name', conname, 'expression', pg_get_expr(conbin, rel), 'not_valid', NOT convalidated, 'no_inherit', connoinherit,
      'not_enforced', to_jsonb(k)->>'conenforced' = 'false', 'unportable', slrq.is_unportable('pg_constraint', oid, rel))
    FROM pg_constraint k WHERE conrelid = rel AND contype = 'c' ORDER BY conname));
END $$;

-- The proxy derives the stored keys from the parts, so their type_oid must never change its meaning.
CREATE FUNCTION slrq.describe_index_parts(i pg_index) RETURNS jsonb STABLE LANGUAGE plpgsql AS $$
BEGIN
  RETURN to_jsonb(ARRAY(
    SELECT jsonb_build_object(
      'column', t.attname, 'expression', CASE WHEN t.attname IS NULL THEN pg_get_indexdef(i.indexrelid, p.attnum, false) END,
      'type_oid', CASE WHEN b.is_enum AND b.element = 0 THEN 'anyenum'::regtype::bigint WHEN b.type < 10000 THEN b.type::bigint END,
      'custom_equality', EXISTS (SELECT FROM pg_collation WHERE oid = i.indcollation[p.attnum - 1] AND NOT collisdeterministic)
        OR EXISTS (SELECT FROM pg_opclass WHERE oid = i.indclass[p.attnum - 1] AND oid >= 16384 AND NOT opcdefault))
    FROM pg_attribute p
    LEFT JOIN pg_attribute t ON t.attrelid = i.indrelid AND t.attnum = i.indkey[p.attnum - 1]
    CROSS JOIN slrq.base(COALESCE(t.atttypid, p.atttypid), -1) b
    WHERE p.attrelid = i.indexrelid AND p.attnum <= i.indnkeyatts ORDER BY p.attnum));
END $$;

CREATE FUNCTION slrq.describe_indexes(rel oid) RETURNS jsonb STABLE LANGUAGE plpgsql AS $$
BEGIN
  RETURN to_jsonb(ARRAY(
    SELECT jsonb_build_object(
      'name', relname, 'unique', indisunique, 'nulls_equal', indnullsnotdistinct, 'predicate', pg_get_expr(indpred, rel),
      'exclusion', indisexclusion, 'deferrable', COALESCE(condeferrable, false), 'constraint', pg_get_constraintdef(k.oid),
      -- The pattern matches up to the first USING that is not inside a quoted name.
      'definition', CASE WHEN k.oid IS NULL THEN regexp_replace(pg_get_indexdef(indexrelid), '^(?:[^"]|"[^"]*")*? USING ', 'USING ') END,
      'ordered', (SELECT amname IN ('btree', 'hash', 'brin') FROM pg_am WHERE oid = relam),
      'unportable', slrq.is_unportable('pg_class', indexrelid, rel),
      'parts', slrq.describe_index_parts(i),
      'local', jsonb_build_object('oid', indexrelid::bigint, 'ready', indisready, 'valid', indisvalid))
    FROM pg_index i
    CROSS JOIN LATERAL (SELECT relname, relam FROM pg_class WHERE oid = indexrelid OFFSET 0) x
    LEFT JOIN pg_constraint k ON conrelid = rel AND conindid = indexrelid AND contype IN ('p', 'u', 'x')
    WHERE indrelid = rel AND indislive ORDER BY NOT indisprimary, relname));
END $$;

CREATE FUNCTION slrq.describe_sequences(rel oid) RETURNS jsonb STABLE LANGUAGE plpgsql AS $$
BEGIN
  RETURN to_jsonb(ARRAY(
    SELECT jsonb_build_object(
      'schema', (SELECT nspname FROM pg_namespace WHERE oid = relnamespace), 'name', relname,
      'column', (SELECT attname FROM pg_attribute WHERE attrelid = rel AND attnum = number),
      'owned', owned, 'descends', seqincrement < 0, 'type', format_type(seqtypid, NULL),
      'options', format('INCREMENT %s MINVALUE %s MAXVALUE %s START %s CACHE %s%s CYCLE',
        seqincrement, seqmin, seqmax, seqstart, seqcache, CASE WHEN NOT seqcycle THEN ' NO' END))
    FROM (
      SELECT sequence, number, bool_or(owned) AS owned FROM (
        SELECT objid, refobjsubid, true FROM pg_depend
        WHERE refclassid = 'pg_class'::regclass AND refobjid = rel AND refobjsubid > 0 AND classid = 'pg_class'::regclass
        UNION ALL
        SELECT refobjid, adnum, false
        FROM pg_attrdef d, LATERAL (SELECT * FROM pg_depend WHERE classid = 'pg_attrdef'::regclass AND objid = d.oid OFFSET 0) used
        WHERE adrelid = rel AND refclassid = 'pg_class'::regclass) links (sequence, number, owned)
      GROUP BY 1, 2) candidates,
      LATERAL (SELECT * FROM pg_sequence WHERE seqrelid = sequence OFFSET 0) options,
      LATERAL (SELECT relname, relnamespace FROM pg_class WHERE oid = sequence OFFSET 0) names
    ORDER BY number, relname));
END $$;

-- list_needs names what a table has and a table rebuilt from its description would lack.
-- The proxy's package schema knows how the unportable parts and row security are spelled.
CREATE FUNCTION slrq.list_needs(c pg_class, described jsonb) RETURNS text[] STABLE LANGUAGE plpgsql AS $$
DECLARE
  needs text[] = '{}';
BEGIN
  IF c.relkind = 'm' THEN
    needs = needs || 'the query of its materialized view'::text;
  END IF;
  IF c.relrowsecurity THEN
    needs = needs || 'row security'::text;
  END IF;
  IF c.relforcerowsecurity THEN
    needs = needs || 'forced row security'::text;
  END IF;
  needs = needs || ARRAY(
    SELECT 'policy ' || polname FROM pg_policy WHERE polrelid = c.oid
    UNION ALL SELECT 'rule ' || rulename FROM pg_rewrite WHERE ev_class = c.oid AND ev_type <> '1'
    UNION ALL SELECT 'parent table ' || inhparent::regclass FROM pg_inherits WHERE inhrelid = c.oid);
  IF c.relhastriggers THEN
    -- A foreign key has triggers on both of its tables. Between partitions it has
    -- generated names, so it goes by the name that was declared.
    needs = needs || ARRAY(
      WITH RECURSIVE keys AS (
        SELECT k.* FROM pg_trigger, LATERAL (SELECT conname, conrelid, conparentid FROM pg_constraint WHERE oid = tgconstraint AND contype = 'f' OFFSET 0) k
        WHERE tgrelid = c.oid
        UNION
        SELECT k.* FROM keys, LATERAL (SELECT conname, conrelid, conparentid FROM pg_constraint WHERE oid = keys.conparentid OFFSET 0) k)
      SELECT 'foreign key ' || conname || CASE conrelid WHEN c.oid THEN '' ELSE ' of ' || conrelid::regclass END FROM keys WHERE conparentid = 0
      UNION ALL SELECT 'trigger ' || tgname FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal);
  END IF;
  IF described @? '$.**.unportable ? (@ == true)' THEN
    needs = needs || ARRAY(
      SELECT prefix || (part->>'name')
      FROM (VALUES ('columns', 'expression of column '), ('checks', 'constraint '), ('indexes', 'index '), ('types', 'default of domain ')) kinds (key, prefix),
        jsonb_array_elements(described->key) part
      WHERE part->>'unportable' = 'true'
      UNION ALL
      SELECT format('constraint %s of domain %s', part->>'name', type->>'name')
      FROM jsonb_array_elements(described->'types') type, jsonb_array_elements(type->'checks') part
      WHERE part->>'unportable' = 'true');
  END IF;
  RETURN ARRAY(SELECT DISTINCT need COLLATE "C" FROM unnest(needs) need ORDER BY 1);
END $$;

-- definition says the same in every session. It returns NULL if there is no such table.
CREATE FUNCTION slrq.definition(rel oid) RETURNS text STABLE LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off SET standard_conforming_strings = on SET bytea_output = hex
SET extra_float_digits = 3 SET DateStyle = ISO SET IntervalStyle = iso_8601 SET TimeZone = UTC SET lc_monetary = 'C' SET array_nulls = on
SET plan_cache_mode = force_generic_plan SET jit = off SET max_parallel_workers_per_gather = 0 SET enable_seqscan = off SET enable_indexscan = on AS $$
DECLARE
  c pg_class;
  described jsonb;
  -- The extension keeps a table's own options with a system column, where pg_dump does not look.
  options text = (SELECT attoptions FROM pg_attribute WHERE attrelid = rel AND attname = 'tableoid');
BEGIN
  SELECT * INTO c FROM pg_class WHERE oid = rel;
  IF NOT FOUND THEN
    RETURN NULL;
  END IF;
  described = slrq.describe_prerequisites(rel) || jsonb_build_object(
    'schema', (SELECT nspname FROM pg_namespace WHERE oid = c.relnamespace), 'name', c.relname,
    'oblivious', (SELECT amname = 'slrq_oblivious' FROM pg_am WHERE oid = c.relam),
    'columns', slrq.describe_columns(rel),
    'checks', CASE c.relchecks WHEN 0 THEN '[]' ELSE slrq.describe_checks(rel) END,
    'indexes', slrq.describe_indexes(rel),
    'sequences', slrq.describe_sequences(rel),
    'local', jsonb_build_object('natts', c.relnatts, 'temporary', c.relpersistence = 't',
      'bucket_size', substring(options, '\mbucket_size=(\d{1,9})')::integer,
      'leaf_size', substring(options, '\mleaf_size=(\d{1,9})')::integer));
  RETURN jsonb_strip_nulls(described || jsonb_build_object('needs', slrq.list_needs(c, described)));
END $$;

-- dependent_tables lists the encrypted tables whose definitions may mention the given objects.
-- A given table is itself left out, unless another of the objects leads to it.
CREATE FUNCTION slrq.dependent_tables(classes oid[], objects oid[]) RETURNS oid[] STABLE LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan SET jit = off SET max_parallel_workers_per_gather = 0 SET enable_seqscan = off SET enable_indexscan = on AS $$
BEGIN
  RETURN ARRAY(
    WITH RECURSIVE reached (class, object, given) AS (
      SELECT *, true FROM unnest(classes, objects)
      UNION
      SELECT next.*, false FROM reached, LATERAL (
        -- Of what depends on a relation, only another table's default can quote its name.
        SELECT classid, objid FROM pg_depend
        WHERE refclassid = class AND refobjid = object AND classid <> 'pg_rewrite'::regclass
          AND (class <> 'pg_class'::regclass OR classid = 'pg_attrdef'::regclass AND refobjsubid = 0)
        UNION ALL SELECT 'pg_type'::regclass, reltype FROM pg_class WHERE class = 'pg_class'::regclass AND oid = object AND reltype <> 0
        UNION ALL SELECT class, indrelid FROM pg_index WHERE class = 'pg_class'::regclass AND indexrelid = object
        UNION ALL SELECT class, refobjid FROM pg_depend
          WHERE class = 'pg_class'::regclass AND classid = class AND objid = object AND refclassid = class AND refobjsubid > 0
        UNION ALL SELECT 'pg_class'::regclass, adrelid FROM pg_attrdef WHERE class = 'pg_attrdef'::regclass AND oid = object
        UNION ALL SELECT CASE contypid WHEN 0 THEN 'pg_class'::regclass ELSE 'pg_type'::regclass END, GREATEST(conrelid, contypid)
          FROM pg_constraint WHERE class = 'pg_constraint'::regclass AND oid = object
      ) next)
    SELECT DISTINCT object FROM reached, LATERAL (SELECT FROM slrq.registry WHERE relid = object OFFSET 0) registered
    WHERE class = 'pg_class'::regclass AND NOT given);
END $$;

REVOKE ALL ON FUNCTION slrq.base, slrq.extension_of, slrq.is_unportable, slrq.collate_clause, slrq.describe_type, slrq.describe_prerequisites,
  slrq.describe_columns, slrq.describe_checks, slrq.describe_index_parts, slrq.describe_indexes, slrq.describe_sequences, slrq.list_needs,
  slrq.definition, slrq.dependent_tables FROM PUBLIC;
