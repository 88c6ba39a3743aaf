package answer

import (
	"bytes"
	"context"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
)

// A once does all its work at the first run, and holds the rows for that and
// later ones.
type once struct {
	a      *Answerer
	portal *Portal
	work   func(ctx context.Context, out link.RowFunc) (string, error)
	direct bool // its rows are ready for the client, and are held only for a limit

	started, running bool
	rows             [][]byte
	size             int // of rows
	tag              string
}

func (a *Answerer) once(p *Portal, work func(context.Context, link.RowFunc) (string, error)) *once {
	return &once{a: a, portal: p, work: work}
}

func (o *once) run(ctx context.Context, limit int, out link.RowFunc) (string, error) {
	hasRows := o.portal.Fields != nil
	switch {
	case o.started && !hasRows:
		return "", pgerr.New(pgerr.WrongState, "portal cannot be run")
	case o.started:
	case o.direct && limit == 0:
		err := o.start(ctx, out)
		return o.tag, err
	default:
		if err := o.start(ctx, o.hold); err != nil {
			return "", err
		}
	}
	n := len(o.rows)
	if limit > 0 {
		n = min(n, limit)
	}
	for _, row := range o.rows[:n] {
		if err := out(row); err != nil {
			return "", err
		}
	}
	if o.rows = o.rows[n:]; limit > 0 && n == limit {
		return "", nil
	}
	if at := strings.LastIndexByte(o.tag, ' '); hasRows && at > 0 { // the count is of this run's rows
		return o.tag[:at+1] + strconv.Itoa(n), nil
	}
	return o.tag, nil
}

func (o *once) start(ctx context.Context, out link.RowFunc) (err error) {
	cmd := o.portal.Command
	recode := o.portal.Fields != nil && !o.direct && !cmd.internal && o.a.Engine.Foreign()
	if recode {
		cmd.Alone = false // a row that cannot be converted must stop the commit
	}
	o.started, o.running = true, true
	o.tag, err = o.work(ctx, out)
	o.running = false
	if err == nil && recode {
		err = o.a.Engine.RecodeRows(o.rows, o.portal.Fields.Fields)
	}
	return err
}

// hold takes a row. A nil one drops those so far.
func (o *once) hold(row []byte) error {
	if row == nil {
		o.rows, o.size = nil, 0
		return nil
	}
	if o.size += len(row); o.size > o.a.Supplier.MaxHeld {
		return o.a.Supplier.ErrTooManyRows()
	}
	o.rows = append(o.rows, bytes.Clone(row))
	return nil
}

func (o *once) stop() {}
