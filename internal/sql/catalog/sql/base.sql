-- What every version of the slrq schema has. A migration keeps these, with their grants.

CREATE SCHEMA slrq;
GRANT USAGE ON SCHEMA slrq TO PUBLIC;

-- USAGE on this server is the right to make an encrypted table. It serves nothing.
CREATE FOREIGN DATA WRAPPER slrq VALIDATOR postgresql_fdw_validator;
CREATE SERVER slrq FOREIGN DATA WRAPPER slrq;
GRANT USAGE ON FOREIGN SERVER slrq TO PUBLIC;

-- Row security keeps out pg_read_all_data, pg_write_all_data and default privileges.
CREATE TABLE slrq.installation (version integer NOT NULL, secret bytea NOT NULL);
ALTER TABLE slrq.installation ENABLE ROW LEVEL SECURITY;

CREATE UNLOGGED TABLE slrq.sizes (table_id text PRIMARY KEY, rows bigint, bytes bigint, index_bytes bigint);
