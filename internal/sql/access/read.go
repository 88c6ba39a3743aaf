package access

import (
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/mvcc"
	"github.com/pgslrq/pgslrq/internal/sql/search"
	"github.com/pgslrq/pgslrq/slrq"
)

// The kinds of read.
const (
	readRows       = iota // the rows of a search
	readConflicts         // the rows that may conflict with a key
	readDuplicates        // the rows that may violate a constraint that is being built
)

// The flags of a read. The extension's read.c sets them.
const (
	flagIdentity = 1 << iota
	flagKeep
	flagForWrite
	flagForRewrite
	flagForeignKey
	flagSerializable
	flagBypassesRowSecurity
)

// maxOutcomes is how many of a read's searches EXPLAIN describes.
const maxOutcomes = 100

// A read is one scan node of a plan. It runs a search each time that the node starts.
type read struct {
	stream   *stream // nil when no search is running
	outcome  search.Outcome
	outcomes []search.Outcome
	searches int
}

// A readRequest is the fields that all kinds of read have.
type readRequest struct {
	flags    byte
	snapshot *mvcc.Snapshot
	columns  *layout.Projection
	// hidden are the attribute numbers of the columns that the role may not read.
	hidden []int
}

func (r *readRequest) has(flag byte) bool { return r.flags&flag != 0 }

func decodeReadRequest(in *channel.Decoder, shape *layout.Shape) *readRequest {
	r := &readRequest{flags: in.Byte(), snapshot: decodeSnapshot(in), columns: shape.Project()}
	for range in.Count() {
		if !r.columns.Add(int(in.Uint16()), in.Value()) {
			in.Fail()
		}
	}
	for range in.Count() {
		r.hidden = append(r.hidden, int(in.Uint16()))
	}
	return r
}

// scan takes the rest of a request, which is a search.
func (r *readRequest) scan(ctx context.Context, t *table, in *channel.Decoder) (scan mvcc.Scan, err error) {
	encoded := in.Rest()
	if err := in.Err(); err != nil {
		return scan, err
	}
	scan = mvcc.Scan{
		Snapshot: r.snapshot, Identity: r.has(flagIdentity), CountOnly: r.columns.Empty(), ForWrite: r.has(flagForWrite),
		ForRewrite: r.has(flagForRewrite), ForeignKey: r.has(flagForeignKey), Serializable: r.has(flagSerializable),
	}
	if len(r.hidden) > 0 && (scan.Identity || !scan.CountOnly) {
		indexed := slices.Concat(t.Shape().IndexedColumns()...)
		scan.HideOrder = slices.ContainsFunc(r.hidden, func(attnum int) bool { return slices.Contains(indexed, attnum) })
	}
	scan.Search, err = search.Decode(ctx, encoded, t.Edges(r.snapshot))
	return scan, err
}

// encodeUnseenWriters lists the writers of the table that a serializable snapshot does not see.
func (r *readRequest) encodeUnseenWriters(t *table, out *channel.Encoder) {
	var writers []uint32
	if r.has(flagSerializable) {
		writers = t.UnseenWriters(r.snapshot)
	}
	out.Uint32(uint32(len(writers)))
	for _, xid := range writers {
		out.Uint32(xid)
	}
}

// read starts a search. It has the read's id, its kind, a [readRequest], and then a
// search, an index, or an index with a waiting row and a key. The reply lists the writers that a
// serializable snapshot does not see, and then has the first batch.
func (s *session) read(ctx context.Context, t *table, in *channel.Decoder, out *channel.Encoder) error {
	id, kind := in.Uint32(), in.Byte()
	req := decodeReadRequest(in, t.Shape())
	if err := in.Err(); err != nil {
		return err
	}
	s.touch(t)
	if !req.has(flagBypassesRowSecurity) {
		if err := t.checkReadable(); err != nil {
			return err
		}
	}
	r := s.reads[id]
	if r == nil {
		r = new(read)
		s.reads[id] = r
	}
	s.stopSearch(r)

	// The search outlives this request, but stops with the request if that is cancelled.
	life, stop := context.WithCancel(s.life)
	defer context.AfterFunc(ctx, stop)()
	cursor, found, err := openCursor(life, t, kind, req, in)
	if err != nil {
		stop()
		return err
	}
	r.outcome = search.Outcome{Search: found, Index: t.Shape().IndexOfTree(cursor.Plan.Index), Oblivious: t.Shape().Oblivious}
	r.stream = newStream(s.server, cursor, newRowEncoder(req), req.has(flagKeep), stop)
	if found != nil {
		r.stream.expect(found.Limit)
		s.trace.Searched(cursor.Plan)
	}

	req.encodeUnseenWriters(t, out)
	return r.stream.send(ctx, 0, out)
}

// openCursor takes the rest of a read request. The search is nil unless the kind is readRows.
func openCursor(ctx context.Context, t *table, kind byte, req *readRequest, in *channel.Decoder) (*mvcc.Cursor, *search.Search, error) {
	if kind == readRows {
		scan, err := req.scan(ctx, t, in)
		if err != nil {
			return nil, nil, err
		}
		cursor, err := t.Read(ctx, scan)
		return cursor, scan.Search, err
	}
	index, err := decodeIndex(in, t.Shape())
	if err != nil {
		return nil, nil, err
	}
	if kind == readDuplicates && in.Finish() == nil {
		cursor, err := t.BuildIndex(ctx, req.snapshot, index)
		return cursor, nil, err
	}
	waiting, parts := mvcc.TID(in.Uint64()), decodeParts(in, index)
	if kind != readConflicts || in.Finish() != nil {
		return nil, nil, channel.ErrMalformed
	}
	keys, err := index.KeysOfParts(parts)
	if err != nil {
		return nil, nil, err
	}
	cursor, err := t.ReadConflicts(ctx, index, keys, waiting)
	return cursor, nil, err
}

// batch has a read's id and a batch's number, and returns that batch.
func (s *session) batch(ctx context.Context, in *channel.Decoder, out *channel.Encoder) error {
	r, number := s.reads[in.Uint32()], int(in.Uint32())
	if in.Finish() != nil || r == nil || r.stream == nil {
		return channel.ErrMalformed
	}
	return r.stream.send(ctx, number, out)
}

func (s *session) stopSearch(r *read) {
	if r.stream == nil {
		return
	}
	r.outcome.Stats = r.stream.close()
	r.stream = nil
	s.server.log.Fetched(r.outcome.Stats)
	if r.outcome.Search == nil {
		return
	}
	r.searches++
	// A read that the cache has answered shows the clouds nothing, so the others matter more.
	isFromCache := len(r.outcomes) > 0 && r.outcome.Stats.Strategy == slrq.None && r.outcomes[len(r.outcomes)-1].Stats.Strategy == slrq.None
	if len(r.outcomes) < maxOutcomes && !isFromCache {
		r.outcomes = append(r.outcomes, r.outcome)
	}
}

func (s *session) closeRead(id uint32) {
	if r := s.reads[id]; r != nil {
		s.stopSearch(r)
		delete(s.reads, id)
	}
}

// report has a read's id. It closes the read, and describes the read's searches.
func (s *session) report(in *channel.Decoder, out *channel.Encoder) error {
	id := in.Uint32()
	r := s.reads[id]
	if r == nil {
		r = new(read)
	}
	s.closeRead(id)
	search.Report(out, r.outcomes, r.searches, true)
	return in.Finish()
}

// explain has a [readRequest] and a search, and describes how that search would run.
func (s *session) explain(ctx context.Context, t *table, in *channel.Decoder, out *channel.Encoder) error {
	scan, err := decodeReadRequest(in, t.Shape()).scan(ctx, t, in)
	if err != nil {
		return err
	}
	s.touch(t)
	plan, err := t.Plan(ctx, scan)
	if err != nil {
		return err
	}
	outcome := search.Outcome{Search: scan.Search, Stats: plan, Index: t.Shape().IndexOfTree(plan.Index), Oblivious: t.Shape().Oblivious}
	search.Report(out, []search.Outcome{outcome}, 1, false)
	return nil
}

// fetch has a TID and a [readRequest]. The reply lists the unseen writers, says whether
// the snapshot sees the row, and has the TID of the version that has replaced it. If the
// snapshot sees the row, the row follows.
func (s *session) fetch(ctx context.Context, t *table, in *channel.Decoder, out *channel.Encoder) error {
	tid := mvcc.TID(in.Uint64())
	req := decodeReadRequest(in, t.Shape())
	if err := in.Finish(); err != nil {
		return err
	}
	s.touch(t)
	if !req.has(flagBypassesRowSecurity) {
		if err := t.checkReadable(); err != nil {
			return err
		}
	}
	fetched, err := t.Fetch(ctx, tid, req.snapshot)
	if err != nil {
		return err
	}
	req.encodeUnseenWriters(t, out)
	out.Bool(fetched.Visible)
	out.Uint64(uint64(fetched.Next))
	if !fetched.Visible {
		return nil
	}
	return newRowEncoder(req).encode(out, fetched.Row)
}
