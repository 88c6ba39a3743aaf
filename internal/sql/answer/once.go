package proxy

import (
	"bytes"
	"context"
	"strconv"
	"strings"
)

// A once does all its work at the first run, and holds the rows for that and
// later ones.
type once struct {
	s      *session
	portal *portal
	work   func(ctx context.Context, out rowFunc) (string, error)
	direct bool // its rows are ready for the client, and are held only for a limit

	started, running bool
	rows             [][]byte
	size             int // of rows
	tag              string
}

func (s *session) once(p *portal, work func(context.Context, rowFunc) (string, error)) *once {
	return &once{s: s, portal: p, work: work}
}

func (o *once) run(ctx context.Context, limit int, out rowFunc) (string, error) {
	hasRows := o.portal.fields != nil
	switch {
	case o.started && !hasRows:
		return "", newError(codeWrongState, "portal cannot be run")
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

func (o *once) start(ctx context.Context, out rowFunc) (err error) {
	cmd := o.portal.cmd
	recode := o.portal.fields != nil && !o.direct && !cmd.internal && o.s.foreign()
	if recode {
		cmd.alone = false // a row that cannot be converted must stop the commit
	}
	o.started, o.running = true, true
	o.tag, err = o.work(ctx, out)
	o.running = false
	if err == nil && recode {
		err = o.s.recodeRows(o.rows, o.portal.fields.Fields)
	}
	return err
}

// hold takes a row. A nil one drops those so far.
func (o *once) hold(row []byte) error {
	if row == nil {
		o.rows, o.size = nil, 0
		return nil
	}
	limit := o.s.server.cfg.MaxHeldBytes
	if o.size += len(row); o.size > limit {
		return errTooManyRows(limit)
	}
	o.rows = append(o.rows, bytes.Clone(row))
	return nil
}

func (o *once) stop() {}
