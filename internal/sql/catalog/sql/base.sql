-- What every version of the slrq schema has. A migration keeps these, with their grants.

CREATE SCHEMA slrq;
GRANT USAGE ON SCHEMA slrq TO PUBLIC;

-- USAGE on this server is the right to make an encrypted table. It serves nothing.
CREATE FOREIGN DATA WRAPPER slrq VALIDATOR postgresql_fdw_validator;
CREATE SERVER slrq FOREIGN DATA WRAPPER slrq;
GRANT USAGE ON FOREIGN SERVER slrq TO PUBLIC;
