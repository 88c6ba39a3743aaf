-- The variables are empty, or heap, for plain PostgreSQL.
CREATE TYPE side AS ENUM ('buy', 'sell');
CREATE DOMAIN lot AS integer CHECK (VALUE >= 0);
CREATE TABLE trades (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, side side NOT NULL DEFAULT 'buy', symbol text, price numeric(12,2) CHECK (price >= 0),
  volume lot, worth numeric GENERATED ALWAYS AS (price * volume) STORED, ts timestamptz, ratio float8, note jsonb, raw bytea, tags text[]
) USING :method :range;
\if :plain
CREATE INDEX trades_range_columns ON trades (price, volume);
\endif
INSERT INTO trades (side, symbol, price, volume, ts, ratio, note, raw, tags)
SELECT (ARRAY['buy', 'sell'])[1 + g % 2]::side, (ARRAY['ACME', E'two\nlines\tand \\.', 'Ünï''', NULL, ''])[1 + g % 5], NULLIF(g * 7919 % 2000, 1919) / 10.0,
       g * 37 % 1000, timestamptz '2026-01-01 00:00:00.123456+00' + g * interval '17 minutes', g / 7.0, jsonb_build_object('n', g),
       decode(md5(g::text), 'hex'), ARRAY['t' || g % 5, NULL]
FROM generate_series(1, 40) g;

CREATE TABLE empty (k integer) USING :method;
-- A dump sets no method for a partitioned table, so this one is restored under that of the table before it.
CREATE TABLE events (day date, what text) PARTITION BY RANGE (day);
CREATE TABLE events_2026 PARTITION OF events FOR VALUES FROM ('2026-01-01') TO ('2027-01-01');
INSERT INTO events VALUES ('2026-05-01', 'opened');
CREATE TABLE symbols (symbol text PRIMARY KEY, sector text);
INSERT INTO symbols VALUES ('ACME', 'tools');

CREATE SCHEMA "Staff Room";
CREATE TABLE "Staff Room"."Pay" (id serial PRIMARY KEY, gone text, "e-mail" text UNIQUE, amount integer) USING :oblivious;
ALTER TABLE "Staff Room"."Pay" DROP gone;
CREATE INDEX by_amount ON "Staff Room"."Pay" (amount);
INSERT INTO "Staff Room"."Pay" ("e-mail", amount) SELECT 'p' || g || '@example.org', g * 100 FROM generate_series(1, 10) g;
ALTER TABLE "Staff Room"."Pay" ADD CONSTRAINT modest CHECK (amount < 900) NOT VALID;
ALTER TABLE "Staff Room"."Pay" OWNER TO ana;

-- A plaintext table refers to an encrypted one, and an encrypted one to both kinds.
CREATE TABLE flags (trade bigint REFERENCES trades DEFERRABLE);
INSERT INTO flags VALUES (3);
CREATE TABLE fills (trade bigint REFERENCES trades ON DELETE CASCADE, symbol text REFERENCES symbols, day date, touched integer)
PARTITION BY RANGE (day);
CREATE TABLE fills_2026 PARTITION OF fills FOR VALUES FROM ('2026-01-01') TO ('2027-01-01') USING :method;
CREATE INDEX fills_by_day ON fills (day);
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.touched = 1; RETURN NEW; END';
CREATE TRIGGER touch BEFORE INSERT ON fills FOR EACH ROW EXECUTE FUNCTION touch();
INSERT INTO fills VALUES (1, 'ACME', '2026-05-01'), (2, NULL, '2026-05-02');
ALTER TABLE fills_2026 ENABLE ROW LEVEL SECURITY;
CREATE POLICY named ON fills_2026 USING (symbol IS NOT NULL);
GRANT SELECT ON fills_2026 TO ana;
CREATE MATERIALIZED VIEW busy USING :method AS SELECT symbol, count(*) FROM trades GROUP BY 1;

CREATE VIEW large AS SELECT id, symbol, price FROM trades WHERE volume >= 800;
CREATE MATERIALIZED VIEW totals AS SELECT side, sum(volume) FROM trades GROUP BY 1;
CREATE FUNCTION dearest() RETURNS numeric STABLE RETURN (SELECT max(price) FROM trades);
GRANT SELECT (id, price) ON trades TO ana;
GRANT SELECT ON large TO ana;
COMMENT ON TABLE trades IS 'One row for each trade';
COMMENT ON COLUMN trades.price IS 'In euros';
