package main

import (
	"context"
	"strings"
	"time"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

// slowQueries is how many windows a method gets that reads the whole table.
const slowQueries = 3

// alternatives times the default window by each other way to the same rows.
func (b *bench) alternatives(ctx context.Context) error {
	const slrqIndex, download, srqb, noIndex, pgcrypto, btree = 0, 1, 2, 3, 4, 5
	rows := [][]string{
		slrqIndex: {"pgslrq, by the index"},
		download:  {"pgslrq, `scan`: download and unseal the table"},
		srqb:      {"SRQ_b: an encrypted R-tree that shows its access path"},
		noIndex:   {"The secure point filter with no index"},
		pgcrypto:  {"pgcrypto, decrypting in the server"},
		btree:     {"Plain PostgreSQL with a B-tree"},
	}
	header := []string{"Method"}
	for _, n := range []int{b.rows, b.largeRows} {
		points := workload.Uniform(n).Points
		windows := workload.DefaultShape.Windows(points, b.queries)
		times := make([]time.Duration, len(rows))
		err := b.InProcess(ctx, rig.Setup{Bits: rig.DefaultBits}, func(d rig.Deployment) (err error) {
			if _, err = d.Load(ctx, points, ""); err != nil {
				return err
			}
			if times[slrqIndex], err = d.MedianUnder(ctx, "index", windows); err != nil {
				return err
			}
			times[download], err = d.MedianByScan(ctx, windows[:slowQueries])
			return err
		})
		if err != nil {
			return err
		}
		if times[srqb], times[noIndex], err = onOurPrimitives(points, windows); err != nil {
			return err
		}
		if times[pgcrypto], times[btree], err = inPostgreSQL(ctx, points, windows); err != nil {
			return err
		}
		header = append(header, report.Number(n)+" rows")
		for i, d := range times {
			rows[i] = append(rows[i], report.Duration(d))
		}
	}
	b.Header(header...)
	for _, cells := range rows {
		b.Row(cells...)
	}
	return nil
}

// inPostgreSQL uses pgcrypto's raw AES, which is much faster than its PGP functions.
func inPostgreSQL(ctx context.Context, points []workload.Point, windows []workload.Window) (pgcrypto, btree time.Duration, err error) {
	server, err := pgtest.New(nil)
	if err != nil {
		return 0, 0, err
	}
	defer server.Close()
	s, err := rig.Connect(ctx, server.URL)
	if err != nil {
		return 0, 0, err
	}
	defer s.Close(ctx)
	if err := s.Run(ctx, "CREATE EXTENSION pgcrypto", "CREATE TABLE points "+rig.TableColumns); err != nil {
		return 0, 0, err
	}
	if _, err := s.CopyRows(ctx, points, 0); err != nil {
		return 0, 0, err
	}
	var seal, unseal []string
	for column, kind := range map[string]string{"id": "bigint", "x": "float8", "y": "float8", "note": "text"} {
		const key = ", 'a key of 16 byte', 'aes')"
		seal = append(seal, "encrypt(convert_to("+column+"::text, 'UTF8')"+key+" AS "+column)
		unseal = append(unseal, "convert_from(decrypt("+column+key+", 'UTF8')::"+kind+" AS "+column)
	}
	err = s.Run(ctx, "CREATE TABLE sealed AS SELECT "+strings.Join(seal, ", ")+" FROM points", "CREATE INDEX ON points (x, y)", "VACUUM ANALYZE")
	if err != nil {
		return 0, 0, err
	}
	if btree, err = s.Median(ctx, rig.SelectWindow, windows); err != nil {
		return 0, 0, err
	}
	pgcrypto, err = s.Median(ctx, "WITH points AS (SELECT "+strings.Join(unseal, ", ")+" FROM sealed) "+rig.SelectWindow, windows[:slowQueries])
	return pgcrypto, btree, err
}
