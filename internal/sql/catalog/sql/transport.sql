-- The way from a backend to its proxy. transport.c, tunnel.c and confine.c in the
-- extension's sources describe these routines.

-- The proxy calls attach in each client's session, as the client's role.
CREATE FUNCTION slrq.attach(proxy_id text) RETURNS void
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'slrq_attach';
GRANT EXECUTE ON FUNCTION slrq.attach TO PUBLIC;

CREATE FUNCTION slrq.knock(proxy_id text) RETURNS boolean
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'slrq_knock';

CREATE FUNCTION slrq.sweep(library text) RETURNS void
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'slrq_sweep';

CREATE PROCEDURE slrq.tunnel(proxy_id text)
LANGUAGE c AS 'MODULE_PATHNAME', 'slrq_tunnel';

REVOKE EXECUTE ON ROUTINE slrq.knock, slrq.sweep, slrq.tunnel FROM PUBLIC;

CREATE FUNCTION slrq.unsafe_settings() RETURNS TABLE (setting text)
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'slrq_unsafe_settings';
