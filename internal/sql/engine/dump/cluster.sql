-- The type cluster of dump.go, as JSON. $1 says that the engine is private: then all of
-- it is ours, but for the proxy's own login. Of another, only the roles and one database are.
-- to_jsonb reads the columns that only some versions have.
WITH settings AS (
  SELECT setdatabase, setrole, jsonb_build_object(
    'role', (SELECT rolname FROM pg_authid WHERE oid = setrole AND setdatabase <> 0),
    'name', split_part(item, '=', 1), 'value', substr(item, strpos(item, '=') + 1)) AS setting
  FROM pg_db_role_setting, unnest(setconfig) item
), privileges AS (
  SELECT object, jsonb_build_object('name', privilege_type, 'on', parameter, 'grantable', is_grantable,
    'grantee', (SELECT rolname FROM pg_authid WHERE oid = grantee)) AS privilege
  FROM (SELECT oid, NULL, coalesce(datacl, acldefault('d', datdba)) FROM pg_database
        UNION ALL SELECT 0, parname, paracl FROM pg_parameter_acl) lists (object, parameter, list), aclexplode(list)
  WHERE NOT (object = 0 AND grantee = 10)
)
SELECT jsonb_build_object(
  'roles', ARRAY(
    SELECT jsonb_build_object('name', rolname, 'comment', shobj_description(r.oid, 'pg_authid'),
      'attributes', CASE WHEN $1 AND rolname = session_user THEN 'NOLOGIN' ELSE concat_ws(' ',
        (SELECT string_agg(CASE WHEN has THEN word ELSE 'NO' || word END, ' ')
         FROM (VALUES (rolsuper, 'SUPERUSER'), (rolinherit, 'INHERIT'), (rolcreaterole, 'CREATEROLE'), (rolcreatedb, 'CREATEDB'),
                      (rolcanlogin, 'LOGIN'), (rolreplication, 'REPLICATION'), (rolbypassrls, 'BYPASSRLS')) words (has, word)),
        'CONNECTION LIMIT ' || rolconnlimit, 'PASSWORD ' || quote_nullable(rolpassword),
        'VALID UNTIL ' || quote_literal(rolvaliduntil)) END,
      'settings', ARRAY(SELECT setting FROM settings WHERE setrole = r.oid AND setdatabase = 0))
    FROM pg_authid r WHERE rolname !~ '^pg_' ORDER BY rolname),
  'members', ARRAY(
    SELECT jsonb_build_object('role', r.rolname, 'member', u.rolname, 'grantor', g.rolname,
      'options', concat_ws(', ', CASE WHEN admin_option THEN 'ADMIN OPTION' END,
        'INHERIT ' || (to_jsonb(m)->>'inherit_option'), 'SET ' || (to_jsonb(m)->>'set_option')))
    FROM pg_auth_members m JOIN pg_authid r ON r.oid = roleid JOIN pg_authid u ON u.oid = member LEFT JOIN pg_authid g ON g.oid = grantor
    WHERE NOT (r.rolname ~ '^pg_' AND u.rolname ~ '^pg_') ORDER BY r.rolname, u.rolname),
  'parameters', ARRAY(SELECT privilege FROM privileges WHERE object = 0),
  'databases', ARRAY(
    SELECT jsonb_build_object('name', datname, 'owner', (SELECT rolname FROM pg_authid WHERE oid = datdba),
      'locale', concat_ws(' ', format('ENCODING %L LC_COLLATE %L LC_CTYPE %L', pg_encoding_to_char(encoding), datcollate, datctype),
        CASE datlocprovider WHEN 'i' THEN 'LOCALE_PROVIDER icu ICU_LOCALE ' WHEN 'b' THEN 'LOCALE_PROVIDER builtin BUILTIN_LOCALE ' END
          || quote_literal(coalesce(to_jsonb(d)->>'datlocale', to_jsonb(d)->>'daticulocale')),
        'ICU_RULES ' || quote_literal(to_jsonb(d)->>'daticurules')),
      'attributes', format('CONNECTION LIMIT %s IS_TEMPLATE %s', datconnlimit, datistemplate::text),
      'comment', shobj_description(d.oid, 'pg_database'),
      'privileges', ARRAY(SELECT privilege FROM privileges WHERE object = d.oid),
      'settings', ARRAY(SELECT setting FROM settings WHERE setdatabase = d.oid))
    FROM pg_database d WHERE datname = current_database() OR $1 AND datallowconn AND datconnlimit <> -2
    ORDER BY datname <> current_database(), datname),
  'system', ARRAY(
    SELECT jsonb_build_object('name', name, 'value', setting) FROM pg_file_settings
    WHERE $1 AND sourcefile LIKE '%/postgresql.auto.conf' ORDER BY seqno),
  'views', ARRAY(
    SELECT c.oid::regclass::text FROM pg_class c JOIN pg_am a ON a.oid = relam
    WHERE relkind = 'm' AND relispopulated AND amname NOT IN ('slrq', 'slrq_oblivious') ORDER BY c.oid),
  'omitted', ARRAY(
    SELECT format('database %I, which allows no connections', datname) FROM pg_database WHERE $1 AND NOT datallowconn AND datname <> 'template0'
    UNION ALL
    SELECT format('tablespace %I: its tables go to the default one', spcname) FROM pg_tablespace WHERE spcname !~ '^pg_'
    UNION ALL
    SELECT 'ALTER ROLE ALL SET ' || (setting->>'name') FROM settings WHERE $1 AND setdatabase = 0 AND setrole = 0))
