package supply

import (
	"bytes"
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/pgslrq/pgslrq/internal/sql/feed"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/region"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
	"github.com/pgslrq/pgslrq/slrq"
)

// UnseenReason is why a guard reads a whole table.
const UnseenReason = "the proxy did not rewrite this read, so the feed supplies the whole table"

// smallTable is the size up to which a guard's rows are kept for the rest of the
// statement, since a function may read the table for each row of another.
const smallTable = 1 << 20

// Serve answers a scan of a guard or a feed, for the statement that the engine is running.
func (s *Supplier) Serve(req feed.Request, out io.Writer) (err error) {
	err = pgerr.New(pgerr.Internal, "internal error in the proxy")
	defer func() {
		if err != nil && !errors.Is(err, syscall.EPIPE) && !errors.Is(err, errStopped) {
			s.failure.Store(pgerr.From(err))
		}
	}()
	defer s.survive()
	if req.Source == feed.Funnel {
		if pour := s.Funnel.Swap(nil); pour != nil {
			return (*pour)(out)
		}
		return pgerr.New(pgerr.NoPrivilege, "COPY's data can be read only by that COPY")
	}
	v := s.Current()
	view, failed := v.View()
	switch {
	case failed != nil:
		return failed
	case req.Source == feed.Feed:
		return s.serveOffer(v, view, req, out)
	}
	return s.serveTable(v, view, req, out)
}

func (s *Supplier) serveOffer(v *Version, view *slrq.Tx, req feed.Request, out io.Writer) (err error) {
	o, x := v.take(req.TableID)
	if o == nil {
		return pgerr.New(pgerr.NoPrivilege, "a table's feed can be read only by the statement that the proxy made it for").
			WithHint("Name the table. If several cursors WITH HOLD read large tables, declare each in a transaction of its own.")
	}
	if x == nil {
		if x, err = s.Start(s.Life, view, o.Read); err != nil {
			return err
		}
	}
	defer v.track(x)()
	return s.send(x, feed.NewEncoder(o.Table, o.needs, true), out, func([]byte) {})
}

func (s *Supplier) serveTable(v *Version, view *slrq.Tx, req feed.Request, out io.Writer) (err error) {
	v.mu.Lock()
	sent := v.small[req.TableID+req.Digest]
	v.mu.Unlock()
	if sent != nil {
		_, err := out.Write(sent)
		return err
	}
	tables, err := view.Tables(s.Life)
	if err != nil {
		return err
	}
	at := slices.IndexFunc(tables, func(t slrq.TableInfo) bool { return t.ID == req.TableID })
	switch {
	case req.TableID == "dropped":
		return pgerr.New(pgerr.NotSupported, "the encrypted table behind this view has been dropped or replaced").WithHint("Make the view again.")
	case at < 0:
		return pgerr.New(pgerr.Serialization, "an encrypted table is not in the version that this statement sees").WithHint("Run the transaction again.")
	case feed.Digest(tables[at].Meta) != req.Digest:
		return stubs.ErrReplaced(tables[at].Name)
	}
	t, err := schema.Parse(tables[at].Meta)
	if err != nil {
		return err
	}
	s.Reading(t)
	trace := s.Log.Start(s.Role, "FEED")
	trace.Touch(t.Label())
	// The session's strategy cannot be asked now. This scan stops early if the engine does,
	// unless the last statement that the proxy saw had chosen scan.
	x, err := s.Start(s.Life, view, Read{Table: t, Reason: UnseenReason, Trace: trace,
		Search: slrq.Search{Boxes: region.Everything(tables[at].RangeColumns), Strategy: map[bool]slrq.Strategy{true: slrq.ByScan}[s.ChoseScan.Load()]}})
	if err != nil {
		trace.End(err)
		return err
	}
	v.mu.Lock()
	if len(v.unseen) < 100 {
		v.unseen = append(v.unseen, trace)
	}
	v.mu.Unlock()

	size := 0
	err = s.send(x, feed.NewEncoder(t, nil, false), out, func(chunk []byte) {
		if size += len(chunk); size <= smallTable {
			sent = append(sent, chunk...)
		}
	})
	x.Close()
	trace.Add(int64(trace.Reads()[0].Rows))
	if errors.Is(err, syscall.EPIPE) { // the engine had all the rows that it wanted
		trace.End(nil)
		return err
	}
	trace.End(err)
	v.mu.Lock()
	defer v.mu.Unlock()
	if err == nil && size <= smallTable && !v.released {
		if v.small == nil {
			v.small = map[string][]byte{}
		}
		v.small[req.TableID+req.Digest] = sent
	}
	return err
}

// send writes all of a search's rows.
func (s *Supplier) send(x *Search, e *feed.Encoder, out io.Writer, tee func([]byte)) error {
	var ref []byte
	for n, ended := uint64(0), false; !ended; {
		var err error
		ended, err = x.Each(s.Life, func(row slrq.Row) (bool, error) {
			if n++; x.Refs {
				ref = appendRef(ref[:0], n, row)
			}
			err := e.Row(row.Data, ref)
			return e.Full(), err
		})
		if err != nil {
			return err
		}
		if ended {
			x.Close()
		}
		x.Pause(SuspendedPatience)
		chunk := e.Take(ended)
		if _, err := out.Write(chunk); err != nil {
			return err
		}
		tee(chunk)
	}
	return nil
}

var companion = regexp.MustCompile(`slrq_(guard|feed)_\d+`)

// Reword puts an error or a notice of the engine's about a guard or a feed in the
// table's terms. It returns nil for a notice that means nothing to the client.
func (s *Supplier) Reword(m wire.Message) *wire.Message {
	if !companion.Match(m.Body) && !bytes.Contains(m.Body, []byte("./pgslrq-feed-")) && !bytes.Contains(m.Body, []byte(`wrapper "slrq" has no handler`)) {
		return &m
	}
	e := wire.DecodeError(m)
	if m.Kind == wire.Notice {
		if companion.MatchString(e.Message) && e.Routine != "exec_stmt_raise" {
			return nil
		}
		return &m
	}
	scan, where, _ := strings.Cut(e.Where, "\n")
	inScan := strings.HasPrefix(scan, "COPY slrq_")
	var reworded *pgerr.Error
	switch {
	case strings.Contains(e.Message+e.Detail, "foreign table") && e.Code == pgerr.NotSupported && companion.MatchString(e.Message):
		reworded, where = pgerr.New(pgerr.NotSupported, "UPDATE, DELETE, MERGE or TRUNCATE is not supported here, because it would change an encrypted table").
			WithHint("Write to it in a statement of its own: not through a view, from a function, a DO block, a trigger or a rule, nor in syntax newer than PostgreSQL 16's."), e.Where
	case strings.Contains(e.Message, "has no handler"):
		reworded, where = pgerr.New(pgerr.NotSupported, "a foreign table of the server slrq stands for no encrypted table"), e.Where
	case !inScan && !strings.HasPrefix(e.Message, "program "), e.Code == pgerr.Canceled:
		return &m
	case !s.CanFeed:
		reworded = pgerr.New(pgerr.NotSupported, "an encrypted table cannot be read from here, because the engine has no feed from the proxy").
			WithHint("Name the table, or a plain view over it, in the statement itself. To read one in a function, run the engine on the proxy's machine.")
	case s.failure.Load() != nil:
		reworded = s.failure.Swap(nil)
	case s.Engine.Foreign() || strings.Contains(scan, "slrq.canary") && e.Code == pgerr.CheckViolation:
		reworded = pgerr.Unsupported("reading text that is not ASCII through the feed, in a session whose client_encoding is not UTF8,", "Set client_encoding to UTF8.")
	case e.Code == "22P04" || strings.HasPrefix(e.Message, "program "):
		// A cancel request and statement_timeout reach the script before the backend.
		reworded = pgerr.New(pgerr.Canceled, "canceling statement, because the feed of an encrypted table was interrupted")
	default:
		return &m
	}
	worded := *reworded
	worded.Where = where
	return new(wire.Report(&worded, "ERROR"))
}
