package s3test

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
)

// Refuse answers with one of S3's errors.
func Refuse(status int, code string) Fault {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		_, _ = io.Copy(io.Discard, r.Body) // the client may have gone
		w.WriteHeader(status)
		fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", code)
	}
}

// HangUp closes the connection, and does nothing.
func HangUp(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }

// LoseAnswer does what was asked, and then closes the connection.
func LoseAnswer(_ http.ResponseWriter, r *http.Request, next http.Handler) {
	next.ServeHTTP(httptest.NewRecorder(), r)
	panic(http.ErrAbortHandler)
}

// EditBody changes the answer's body, and keeps the length in its header.
func EditBody(edit func([]byte) []byte) Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		answer := httptest.NewRecorder()
		next.ServeHTTP(answer, r)
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		_, _ = w.Write(edit(answer.Body.Bytes())) // the client may have gone
	}
}

// ShortBody breaks the answer off in the middle.
var ShortBody = EditBody(func(b []byte) []byte { return b[:len(b)/2] })

// On limits a fault to the requests with a method.
func (f Fault) On(method string) Fault {
	return f.when(func(r *http.Request) bool { return r.Method == method })
}

// Times limits a fault to its first n requests.
func (f Fault) Times(n int64) Fault {
	var seen atomic.Int64
	return f.when(func(*http.Request) bool { return seen.Add(1) <= n })
}

func (f Fault) when(applies func(*http.Request) bool) Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if applies(r) {
			f(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	}
}

// Flaky fails every third request, in turn in each way that a retry mends. It
// spares a request that it has just failed twice.
func Flaky() Fault {
	faults := []Fault{Refuse(500, "InternalError"), LoseAnswer, Refuse(503, "SlowDown"), HangUp, ShortBody.On(http.MethodGet)}
	var (
		mu     sync.Mutex
		seen   int
		failed = map[string]int{}
	)
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		key := r.Method + r.URL.String() + r.Header.Get("Range")
		// Another client's success clears the count, so the request's own counts too.
		attempt := 1
		_, _ = fmt.Sscanf(r.Header.Get("Amz-Sdk-Request"), "attempt=%d", &attempt)
		mu.Lock()
		seen++
		fault, fails := faults[seen/3%len(faults)], seen%3 == 0 && failed[key] < 2 && attempt <= 2
		if failed[key]++; !fails {
			delete(failed, key)
		}
		mu.Unlock()
		if fails {
			fault(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	}
}
