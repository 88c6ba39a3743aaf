package owner

import (
	"bytes"
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// A tableLock queues an owner's commits to one table, which would otherwise
// spoil each other's work. Correctness rests on the swap alone.
type tableLock struct {
	turn  chan struct{} // a channel serves its waiters in order
	users int           // guarded by Owner.mu
}

// lockTables takes the tables' locks in the order of their IDs, so that two
// commits never wait for each other.
func (o *Owner) lockTables(ctx context.Context, ids []layout.ID) (unlock func(), err error) {
	slices.SortFunc(ids, func(a, b layout.ID) int { return bytes.Compare(a[:], b[:]) })
	var held []func()
	unlock = func() {
		for _, release := range held {
			release()
		}
	}
	for _, id := range ids {
		l := o.useLock(id, 1)
		select {
		case l.turn <- struct{}{}:
			held = append(held, func() {
				<-l.turn
				o.useLock(id, -1)
			})
		case <-ctx.Done():
			o.useLock(id, -1)
			unlock()
			return nil, ctx.Err()
		}
	}
	return unlock, nil
}

// useLock counts a lock's users, so that only tables being written have one.
func (o *Owner) useLock(id layout.ID, users int) *tableLock {
	o.mu.Lock()
	defer o.mu.Unlock()
	l := o.locks[id]
	if l == nil {
		l = &tableLock{turn: make(chan struct{}, 1)}
		o.locks[id] = l
	}
	if l.users += users; l.users == 0 {
		delete(o.locks, id)
	}
	return l
}
