package slrq

import (
	"bytes"
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// A tableLock queues this client's commits to one table, which would otherwise
// spoil each other's work. Correctness rests on the swap alone.
type tableLock struct {
	turn  chan struct{} // a channel serves its waiters in order
	users int           // guarded by Client.mu
}

// lockTables takes the tables' locks in the order of their IDs, so that two
// commits never wait for each other.
func (c *Client) lockTables(ctx context.Context, ids []layout.ID) (unlock func(), err error) {
	slices.SortFunc(ids, func(a, b layout.ID) int { return bytes.Compare(a[:], b[:]) })
	var held []func()
	unlock = func() {
		for _, release := range held {
			release()
		}
	}
	for _, id := range ids {
		l := c.useLock(id, 1)
		select {
		case l.turn <- struct{}{}:
			held = append(held, func() {
				<-l.turn
				c.useLock(id, -1)
			})
		case <-ctx.Done():
			c.useLock(id, -1)
			unlock()
			return nil, ctx.Err()
		}
	}
	return unlock, nil
}

// useLock counts a lock's users, so that only tables being written have one.
func (c *Client) useLock(id layout.ID, users int) *tableLock {
	c.mu.Lock()
	defer c.mu.Unlock()
	l := c.locks[id]
	if l == nil {
		l = &tableLock{turn: make(chan struct{}, 1)}
		c.locks[id] = l
	}
	if l.users += users; l.users == 0 {
		delete(c.locks, id)
	}
	return l
}
