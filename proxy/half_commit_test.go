package proxy_test

import (
	"bytes"
	"log/slog"
	"regexp"
	"sync"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/tap"
	"github.com/pgslrq/pgslrq/proxy"
)

// A logBuffer collects a proxy's log.
type logBuffer struct {
	mu    sync.Mutex
	lines bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.lines.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.lines.String()
}

const countCommitNotes = `SELECT count(*) FROM pg_ls_dir('slrq_commits', true, false) AS file
	WHERE split_part(file, '-', 1) = (SELECT oid::text FROM pg_database WHERE datname = current_database())`

func TestAHalfCommittedTransactionIsReported(t *testing.T) {
	clouds := startClouds(t)
	var loseAnswers atomic.Bool
	clouds.DSP = []string{tap.Start(t, clouds.DSP[0], tap.Hooks{Reply: func(method string, _ proto.Message) error {
		if method == "Commit" && loseAnswers.Load() {
			return status.Error(codes.Internal, "cut off")
		}
		return nil
	}})}
	var log logBuffer
	cfg := proxy.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))}
	first := startProxy(t, clouds, cfg)
	conn := pgtest.Connect(t, first.url)
	expect(t, conn,
		"CREATE TABLE secret (n int) USING slrq; CREATE TABLE plain (n int) USING heap", "CREATE TABLE CREATE TABLE",
		"INSERT INTO secret VALUES (1); INSERT INTO plain VALUES (1)", "INSERT 0 1 INSERT 0 1",
		countCommitNotes, "[0] SELECT 1")

	loseAnswers.Store(true)
	expect(t, conn,
		"INSERT INTO secret VALUES (2)", "08007",
		"INSERT INTO secret VALUES (3); INSERT INTO plain VALUES (3)", "INSERT 0 1 08007")
	loseAnswers.Store(false)

	// A start reports the transaction, unless the running proxy has already done so.
	cfg.Engine = first.engine
	expect(t, pgtest.Connect(t, startProxy(t, clouds, cfg).url),
		"SELECT (SELECT sum(n) FROM secret), (SELECT sum(n) FROM plain)", "[6 1] SELECT 1",
		countCommitNotes, "[0] SELECT 1")
	reports := regexp.MustCompile(`may be half committed" xid=(\d+).*public\.secret`).FindAllStringSubmatch(log.String(), -1)
	if len(reports) == 0 || reports[0][1] != reports[len(reports)-1][1] {
		t.Errorf("the log must report just the transaction that wrote both tables:\n%s", log.String())
	}
}
