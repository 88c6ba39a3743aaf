package pgstore

import (
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

func TestCommitsAreSynchronous(t *testing.T) {
	t.Setenv("PGOPTIONS", "-c synchronous_commit=off")
	s, err := Open(t.Context(), pgtest.Start(t).URL, false)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	var setting string
	if err := s.(*pgStore).pool.QueryRow(t.Context(), `SHOW synchronous_commit`).Scan(&setting); err != nil || setting != "on" {
		t.Errorf("synchronous_commit is %s, %v", setting, err)
	}
}
