-- The extension's size.c makes the planner call these in place of their namesakes in pg_catalog.
CREATE FUNCTION slrq.pg_relation_size(regclass, text) RETURNS bigint
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'slrq_relation_size';
CREATE FUNCTION slrq.pg_table_size(regclass) RETURNS bigint
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'slrq_table_size';
CREATE FUNCTION slrq.pg_total_relation_size(regclass) RETURNS bigint
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'slrq_total_relation_size';
GRANT EXECUTE ON FUNCTION slrq.pg_relation_size, slrq.pg_table_size, slrq.pg_total_relation_size TO PUBLIC;
