package estimator

import (
	"context"
	"fmt"
	"net"
	"path/filepath"
	"slices"

	"github.com/pgslrq/pgslrq/dap"
	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/testkit/tap"
	"github.com/pgslrq/pgslrq/slrq"
)

// A site is two clouds on loopback, each behind its observer, and a client.
type site struct {
	client    *slrq.Client
	observers [2]*observer // the DSP's, then the DAP's
	points    [][2]float64
	loaded    map[string]bool
	stops     []func()
}

func newSite(ctx context.Context, dir, name string, points [][2]float64) (_ *site, err error) {
	s := &site{observers: [2]*observer{newObserver(), newObserver()}, points: points, loaded: map[string]bool{}}
	defer func() {
		if err != nil {
			s.close()
		}
	}()
	keys, secret, err := slrq.GenerateKeys(2048)
	if err != nil {
		return nil, err
	}
	cfg := slrq.Config{Keys: keys}
	assistant, err := dap.New(dap.Config{Keys: [][]byte{secret}})
	if err != nil {
		return nil, err
	}
	if cfg.DAP, err = s.serve(assistant, s.observers[1]); err != nil {
		return nil, err
	}
	provider, err := dsp.New(ctx, dsp.Config{Store: filepath.Join(dir, name), DAP: cfg.DAP})
	if err != nil {
		return nil, err
	}
	if cfg.DSP, err = s.serve(provider, s.observers[0]); err != nil {
		return nil, err
	}
	if s.client, err = slrq.NewClient(cfg); err != nil {
		return nil, err
	}
	s.stops = append(s.stops, func() { s.client.Close() })
	return s, nil
}

type server interface {
	Serve(net.Listener) error
	Shutdown(context.Context) error
}

// serve returns the address of the tap before a cloud.
func (s *site) serve(cloud server, o *observer) ([]string, error) {
	// A cloud that fails to serve or to stop shows in the client's calls.
	s.stops = append(s.stops, func() { _ = cloud.Shutdown(context.Background()) })
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	go func() { _ = cloud.Serve(l) }()
	addr, stop, err := tap.Listen(l.Addr().String(), o.hooks())
	if err == nil {
		s.stops = append(s.stops, stop)
	}
	return []string{addr}, err
}

func (s *site) close() {
	for _, stop := range slices.Backward(s.stops) {
		stop()
	}
}

func row(p [2]float64) slrq.Row {
	return slrq.Row{Keys: []slrq.Key{slrq.Float(p[0]), slrq.Float(p[1])}, Data: make([]byte, 40)}
}

func (s *site) load(ctx context.Context, spec slrq.TableSpec) error {
	tx := s.client.Begin()
	defer tx.Rollback()
	if err := tx.CreateTable(ctx, spec); err != nil {
		return err
	}
	for _, p := range s.points {
		if err := tx.Insert(ctx, spec.Name, row(p)); err != nil {
			return err
		}
	}
	s.loaded[spec.Name] = true
	return tx.Commit(ctx)
}

// run does one operation, on a table that it loads at first use.
func (s *site) run(ctx context.Context, t Trial, p [2]float64) error {
	name := fmt.Sprint("oblivious ", t.Oblivious)
	if !s.loaded[name] {
		if err := s.load(ctx, slrq.TableSpec{Name: name, RangeColumns: 2, Oblivious: t.Oblivious}); err != nil {
			return err
		}
	}
	tx := s.client.Begin()
	defer tx.Rollback()
	if t.Kind == Insert {
		if err := tx.Insert(ctx, name, row(p)); err != nil {
			return err
		}
		return tx.Commit(ctx)
	}
	box := slrq.Box{slrq.AtLeast(slrq.Float(p[0])), {}}
	if t.Kind == Equal {
		box[0] = slrq.Between(slrq.Float(p[0]), slrq.Float(p[0]))
	}
	rows, err := tx.Read(ctx, name, slrq.Search{Boxes: []slrq.Box{box}, Strategy: t.Strategy})
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
	}
	return rows.Err()
}
