-- Version 2 of what the proxy keeps in the engine. None of it is a protected row.
--
-- A stub is an ordinary, empty table of the access method slrq. Its triggers refuse
-- every write. Its guard is a foreign table that inherits from it, so that a scan which
-- the proxy did not rewrite pulls the whole table from the proxy. Its feed is a foreign
-- table of the same columns, which a rewritten statement names for a large read.
--
-- Many functions here run in a client's session. Their bodies are bound when they are
-- made, or have a search_path of their own, so that the client can shadow nothing in them.

CREATE ACCESS METHOD slrq TYPE TABLE HANDLER heap_tableam_handler;
CREATE ACCESS METHOD slrq_oblivious TYPE TABLE HANDLER heap_tableam_handler;

-- pg_dump and most tools pass over a schema whose name starts with pg_.
SET LOCAL allow_system_table_mods = on;
CREATE SCHEMA pg_slrq;
SET LOCAL allow_system_table_mods = off;
GRANT USAGE ON SCHEMA pg_slrq TO PUBLIC;

-- Nobody is granted this server, since its tables run programs.
CREATE FUNCTION slrq.feed_handler() RETURNS fdw_handler STRICT LANGUAGE c AS '$libdir/file_fdw', 'file_fdw_handler';
CREATE FOREIGN DATA WRAPPER slrq_feed HANDLER slrq.feed_handler;
CREATE SERVER slrq_feed FOREIGN DATA WRAPPER slrq_feed;
ALTER FOREIGN DATA WRAPPER slrq NO HANDLER;

-- Unlike the secret, the id is no secret: it marks what this engine puts at the DSP.
ALTER TABLE slrq.installation ADD id text NOT NULL DEFAULT left(md5(gen_random_uuid()::text), 16);
CREATE UNIQUE INDEX installation_is_one ON slrq.installation ((true));

-- Only a table that is listed here stands for an encrypted table. A row whose table is
-- gone, or is no longer a stub, says that the DSP's is to be dropped.
CREATE TABLE slrq.registry (
  relid      oid PRIMARY KEY,
  table_id   text NOT NULL UNIQUE,
  meta       text NOT NULL,  -- as the DSP holds it
  definition jsonb NOT NULL, -- what slrq.definition must go on saying
  stamp      text NOT NULL,  -- changes with either
  departed   boolean NOT NULL DEFAULT false
);
-- A window lets one transaction change some stubs, or make one. The proxy opens it, and
-- closes it when it has brought the DSP along.
CREATE UNLOGGED TABLE slrq.windows (pid integer PRIMARY KEY, relids oid[] NOT NULL, creating boolean NOT NULL, busy boolean NOT NULL);
-- The folders of the proxies that serve feeds.
CREATE TABLE slrq.feeders (folder text PRIMARY KEY, since timestamptz NOT NULL DEFAULT now());
CREATE UNLOGGED TABLE slrq.work (pid integer, table_name text, phase text, done bigint, total bigint);
-- Serializable transactions read and write here as they do encrypted tables, so that the
-- engine sees those conflicts too. The index is made over rows, to have many pages to lock.
CREATE UNLOGGED TABLE slrq.touches AS SELECT n::text AS table_name FROM generate_series(1, 30000) n;
CREATE INDEX touches_by_name ON slrq.touches USING hash (table_name);
DELETE FROM slrq.touches;

ALTER TABLE slrq.registry ENABLE ROW LEVEL SECURITY;
ALTER TABLE slrq.windows ENABLE ROW LEVEL SECURITY;
ALTER TABLE slrq.feeders ENABLE ROW LEVEL SECURITY;
CREATE POLICY readable ON slrq.registry FOR SELECT USING (NOT departed);
GRANT SELECT ON slrq.registry TO PUBLIC;

CREATE OR REPLACE VIEW slrq.tables WITH (security_barrier) AS
SELECT definition->>'schema' AS table_schema, definition->>'name' AS table_name,
       ARRAY(SELECT jsonb_array_elements_text(meta::jsonb->'range_columns')) AS range_columns,
       rows, bytes, index_bytes
FROM slrq.registry JOIN pg_class c ON c.oid = relid LEFT JOIN slrq.sizes USING (table_id)
WHERE has_any_column_privilege(relid, 'SELECT, INSERT') AND NOT departed AND NOT pg_is_other_temp_schema(relnamespace);
GRANT SELECT ON slrq.tables TO PUBLIC;

CREATE VIEW slrq.progress WITH (security_barrier) AS
SELECT w.pid, table_name, phase, done, total FROM slrq.work w LEFT JOIN pg_stat_get_activity(NULL) a USING (pid)
WHERE pg_has_role(usesysid, 'USAGE') OR pg_has_role('pg_read_all_stats', 'USAGE');
GRANT SELECT ON slrq.progress TO PUBLIC;

-- The stubs, and the views over them.
CREATE VIEW slrq.watched AS
WITH RECURSIVE watched (relid) AS (
  SELECT relid FROM slrq.registry WHERE NOT departed
  UNION
  SELECT c.oid
  FROM watched
  JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = relid AND d.classid = 'pg_rewrite'::regclass
  JOIN pg_rewrite r ON r.oid = d.objid
  JOIN pg_class c ON c.oid = r.ev_class AND c.relkind = 'v')
SELECT relid FROM watched;
GRANT SELECT ON slrq.watched TO PUBLIC;

-- The tables of our access methods, listed or not.
CREATE VIEW slrq.claimed AS
SELECT c.oid AS relid, relkind FROM pg_class c JOIN pg_am a ON a.oid = relam WHERE amname IN ('slrq', 'slrq_oblivious');
