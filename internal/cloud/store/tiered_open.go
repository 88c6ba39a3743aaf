package store

// How a store and a bucket come to belong together: the store records the
// bucket's URL, and a marker in the bucket names the store.

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgslrq/pgslrq/internal/cloud/store/bucket"
	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
	"github.com/pgslrq/pgslrq/internal/cloud/store/segment"
)

const (
	markerKey = "pgslrq-store"
	// attachTimeout bounds the first words with the bucket.
	attachTimeout = 30 * time.Second
)

// attach returns l with the bucket that it records or that o names, if any.
func attach(ctx context.Context, l ledger.Ledger, o Options, readOnly bool) (ledger.Backend, error) {
	b, err := l.Binding(ctx)
	if err != nil || b.URL == "" && o.Objects == "" {
		return l, err
	}
	at, err := bucket.Parse(cmp.Or(o.Objects, b.URL))
	if err != nil {
		return nil, err
	}
	if b.URL != "" && b.URL != at.String() {
		return nil, errOtherBucket(b.URL, at)
	}
	observe, err := requestCounter(o.Metrics)
	if err != nil {
		return nil, err
	}
	t := &tiered{Ledger: l, id: b.Store, small: smallBytes, repacked: map[segment.ID]bool{}}
	if t.bucket, err = bucket.Open(ctx, at, observe); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, attachTimeout)
	defer cancel()
	if readOnly {
		err = t.ping(ctx)
	} else {
		err = t.claim(ctx, b.URL != "")
	}
	if err != nil {
		t.bucket.Close()
		return nil, err
	}
	t.cache = segment.NewCache(t.fetch, cmp.Or(o.CacheBytes, DefaultCacheBytes))
	return t, nil
}

func errOtherBucket(url string, given bucket.Location) error {
	return fmt.Errorf("the store keeps its objects in %s, not in %s: to move them, use pgslrq store copy", url, given)
}

func (t *tiered) marker() string { return fmt.Sprintf("pgslrq store %x\n", t.id) }

var errNoMarker = errors.New("it was emptied, or the endpoint is another")

// ping checks that the bucket answers, and is this store's.
func (t *tiered) ping(ctx context.Context) error {
	marker, err := t.bucket.Get(ctx, markerKey)
	switch {
	case errors.Is(err, bucket.ErrNoKey):
		return fmt.Errorf("the bucket %s lacks the file %s, which should read %q: %w", t.bucket.Location, markerKey, t.marker(), errNoMarker)
	case err == nil && string(marker) != t.marker():
		return fmt.Errorf("the bucket %s belongs to another store: choose another prefix, or the store that wrote it", t.bucket.Location)
	}
	return err
}

// claim makes the bucket this store's, and tries each right that the store needs.
// The store is bound last, so one that fails here is as it was.
func (t *tiered) claim(ctx context.Context, bound bool) error {
	if !bound {
		rand.Read(t.id[:])
		if err := t.Name(ctx, t.id); err != nil {
			return err
		}
	}
	b, err := t.Binding(ctx)
	if err != nil {
		return err
	}
	t.id = b.Store // a replica may have named it first
	if err := t.ping(ctx); err != nil && (bound || !errors.Is(err, errNoMarker)) {
		return err
	}
	for o, err := range t.bucket.List(ctx, t.folder(), t.key(segment.NewID(b.LastSegment, math.MaxUint32, -1))) {
		if err != nil {
			return err
		}
		if id, ok := segment.ParseID(o.Name[len(t.folder()):]); ok {
			if err := t.checkNotBehind(ctx, id); err != nil {
				return err
			}
		}
	}
	if err := t.bucket.Delete(ctx, t.folder()+"nothing"); err != nil {
		return err
	}
	// A full bucket still serves reads, and the DROP that makes room.
	if err := t.bucket.Put(ctx, markerKey, []byte(t.marker())); err != nil && (!bound || !errors.Is(err, bucket.ErrQuota)) {
		return err
	}
	// Binding a large file takes time of its own.
	ctx = context.WithoutCancel(ctx)
	if err := t.Bind(ctx, t.bucket.String()); err != nil {
		return err
	}
	if b, err = t.Binding(ctx); err == nil && b.URL != t.bucket.String() {
		return errOtherBucket(b.URL, t.bucket.Location)
	}
	return err
}

// checkNotBehind fails if the ledger has never heard of a segment in the bucket.
// It is then an old copy, and its sweeps would take what the true one needs.
func (t *tiered) checkNotBehind(ctx context.Context, id segment.ID) error {
	b, err := t.Binding(ctx)
	if err == nil && id.Number() > b.LastSegment {
		return fmt.Errorf("the bucket %s holds later writes than the store knows of, so the store is an old copy: "+
			"use the present one, or save what this one still reaches with pgslrq store copy", t.bucket.Location)
	}
	return err
}

func requestCounter(metrics prometheus.Registerer) (func(method string, status int), error) {
	if metrics == nil {
		return nil, nil
	}
	requests := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "pgslrq_dsp_bucket_requests_total", Help: "Requests to the bucket, by HTTP method and status, which is 0 for no answer.",
	}, []string{"method", "code"})
	return func(method string, status int) { requests.WithLabelValues(method, strconv.Itoa(status)).Inc() }, metrics.Register(requests)
}
