package session

import "github.com/pgslrq/pgslrq/internal/sql/wire"

// An activity follows a conversation closely enough to tell when it is between
// transactions. When in doubt it says that it is not.
type activity struct {
	awaited       int  // how many ReadyForQuery messages the engine owes
	unsynced      bool // the extended protocol has been used since the last Sync
	lastWasSync   bool // the last message that asked for ReadyForQuery was Sync
	inTransaction bool
}

func (a *activity) idle() bool { return a.awaited == 0 && !a.unsynced && !a.inTransaction }

// sent notes a message of the client's.
func (a *activity) sent(kind byte) {
	switch kind {
	case wire.Query, wire.FunctionCall, wire.Sync:
		a.awaited++
		a.unsynced = false
		a.lastWasSync = kind == wire.Sync
	case wire.Parse, wire.Bind, wire.Describe, wire.Execute, wire.Close:
		a.unsynced = true
	}
}

// received notes a message of the engine's.
func (a *activity) received(m wire.Message) {
	switch {
	case m.Kind == wire.Ready:
		a.awaited = max(a.awaited-1, 0)
		a.inTransaction = string(m.Body) != "I"
	case m.Kind == wire.CopyIn && a.lastWasSync && a.awaited > 0:
		// During COPY the engine ignores a Sync, so the client will send another.
		a.awaited--
		a.unsynced = true
	}
}
