package bucket

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/testkit/s3test"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T) (*Bucket, *s3test.Bucket) {
	mock := s3test.New(t)
	at, err := Parse(mock.URL)
	check(t, err)
	b, err := Open(t.Context(), at, nil)
	check(t, err)
	t.Cleanup(b.Close)
	return b, mock
}

func TestParse(t *testing.T) {
	for url, want := range map[string]Location{
		"s3://data": {"data", ""}, "s3://data/": {"data", ""}, "s3://my.data/a/b-c/": {"my.data", "a/b-c/"}, "s3://data/a": {"data", "a/"},
		"": {}, "data/a": {}, "s3://": {}, "s3:///a": {}, "s3://data//a": {}, "s3://data/../a": {}, "s3://data/a?region=x": {},
		"s3://key:hunter2@data/a": {}, "s3://data/a\x00": {}, "s3://data/" + strings.Repeat("a", 600): {},
	} {
		if got, err := Parse(url); got != want || (err == nil) != (want.Name != "") || strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("%q: %+v, %v", url, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("s3://data/a/b")
	f.Fuzz(func(t *testing.T, url string) {
		if at, err := Parse(url); err == nil {
			if again, err := Parse(at.String()); again != at || err != nil {
				t.Errorf("%+v reads back as %+v, %v", at, again, err)
			}
		}
	})
}

func wantRange(t *testing.T, b *Bucket) {
	t.Helper()
	first, second := make([]byte, 2), make([]byte, 4)
	if err := b.ReadAt(t.Context(), "k", 3, first, second); err != nil || string(first)+string(second) != "345678" {
		t.Errorf("read %q and %q, %v", first, second, err)
	}
}

func TestEachCallIsRetried(t *testing.T) {
	for name, fault := range map[string]s3test.Fault{
		"500": s3test.Refuse(500, "InternalError"), "503": s3test.Refuse(503, "SlowDown"),
		"hang-up": s3test.HangUp, "lost answer": s3test.LoseAnswer, "short body": s3test.ShortBody,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b, mock := open(t)
			mock.Break(fault.Times(2))
			check(t, b.Put(t.Context(), "k", []byte("0123456789")))
			mock.Break(fault.Times(2))
			wantRange(t, b)
			mock.Break(fault.Times(2))
			if data, err := b.Get(t.Context(), "k"); string(data) != "0123456789" || err != nil {
				t.Errorf("read %q, %v", data, err)
			}
			mock.Break(fault.Times(2))
			if names := list(t, b, ""); len(names) != 1 {
				t.Errorf("listed %q", names)
			}
			mock.Break(fault.Times(2))
			check(t, b.Delete(t.Context(), "k"))
			if _, err := b.Get(t.Context(), "k"); !errors.Is(err, ErrNoKey) {
				t.Error(err)
			}
		})
	}
}

func TestRanges(t *testing.T) {
	b, mock := open(t)
	check(t, b.Put(t.Context(), "k", []byte("0123456789")))
	for _, offset := range []int{8, 10} {
		if err := b.ReadAt(t.Context(), "k", offset, make([]byte, 3)); !errors.Is(err, ErrShort) {
			t.Errorf("at %d: %v", offset, err)
		}
	}
	mock.Break(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { fmt.Fprint(w, "0123456789") })
	wantRange(t, b)
}

func list(t *testing.T, b *Bucket, after string) (names []string) {
	t.Helper()
	for o, err := range b.List(t.Context(), "k", after) {
		check(t, err)
		names = append(names, o.Name)
	}
	return names
}

func TestPagesAndBatches(t *testing.T) {
	b, mock := open(t)
	var names []string
	for n := range 1030 {
		names = append(names, fmt.Sprintf("k%04d", n))
		mock.Put(t, b.Prefix+names[n], []byte{1})
	}
	mock.Put(t, b.Prefix+"other", []byte{1})
	if got := list(t, b, names[9]); !slices.Equal(got, names[10:]) {
		t.Errorf("listed %d names", len(got))
	}
	check(t, b.Delete(t.Context(), append(names, "absent")...))
	if left := mock.Sizes(t); len(left) != 1 {
		t.Errorf("%d objects are left", len(left))
	}
}

func TestAKeyThatIsNotDeletedIsAnError(t *testing.T) {
	b, mock := open(t)
	mock.Break(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		fmt.Fprint(w, "<DeleteResult><Error><Key>k</Key><Code>AccessDenied</Code></Error></DeleteResult>")
	})
	if err := b.Delete(t.Context(), "k"); err == nil || !strings.Contains(err.Error(), "AccessDenied") {
		t.Error(err)
	}
}

func TestAnUploadThatIsSpoiledIsRefused(t *testing.T) {
	b, mock := open(t)
	mock.Break(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.Body = io.NopCloser(strings.NewReader("bad!"))
		next.ServeHTTP(w, r)
	})
	if err := b.Put(t.Context(), "k", []byte("good")); err == nil || len(mock.Sizes(t)) != 0 {
		t.Errorf("got %v", err)
	}
}

func TestWrongCredentialsAreNamed(t *testing.T) {
	mock := s3test.New(t)
	t.Setenv("AWS_ACCESS_KEY_ID", "nobody")
	b, err := Open(t.Context(), Location{Name: mock.Name}, nil)
	check(t, err)
	defer b.Close()
	if _, err := b.Get(t.Context(), "k"); err == nil || !strings.Contains(err.Error(), "refuses to let us read k (InvalidAccessKeyId)") {
		t.Error(err)
	}
}

func TestSilenceEndsARequestButSlownessDoesNot(t *testing.T) {
	mock := s3test.New(t)
	b, err := openWith(t.Context(), Location{Name: mock.Name}, nil, time.Second)
	check(t, err)
	defer b.Close()
	mock.Break(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		if mock.Requests.Load() == 1 {
			<-r.Context().Done()
			return
		}
		for range 15 {
			fmt.Fprint(w, "x")
			w.(http.Flusher).Flush()
			time.Sleep(100 * time.Millisecond)
		}
	})
	if data, err := b.Get(t.Context(), "k"); err != nil || !bytes.Equal(data, bytes.Repeat([]byte("x"), 15)) {
		t.Errorf("read %q, %v", data, err)
	}
}
