// Package s3test gives tests buckets on loopback, whose faults they choose.
//
// The buckets are in memory or, if PGSLRQ_TEST_CEPH has the address of the
// gateway of scripts/ceph-cluster, in Ceph. Either way the first one points the
// whole process, and its children, at this package's endpoint and credentials.
package s3test

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

// These are also the credentials of scripts/ceph-cluster.
const (
	accessKey = "test"
	secretKey = "testtest"
	region    = "us-east-1"
)

// Use makes a loopback address the only way that the process has to S3.
func Use(address string) error {
	if at, err := netip.ParseAddrPort(address); err != nil || !at.Addr().IsLoopback() {
		return fmt.Errorf("the S3 endpoint %q is not a loopback address with a port", address)
	}
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			os.Unsetenv(name)
		}
	}
	for name, value := range map[string]string{
		"AWS_ENDPOINT_URL": "http://" + address, "AWS_REGION": region,
		"AWS_ACCESS_KEY_ID": accessKey, "AWS_SECRET_ACCESS_KEY": secretKey,
		"AWS_CONFIG_FILE": os.DevNull, "AWS_SHARED_CREDENTIALS_FILE": os.DevNull, "AWS_EC2_METADATA_DISABLED": "true",
	} {
		if err := os.Setenv(name, value); err != nil {
			return err
		}
	}
	return nil
}

// CephAddress returns the address of the gateway that tests are to use, if any.
func CephAddress() string { return os.Getenv("PGSLRQ_TEST_CEPH") }

// A Fault answers a request as it likes. It may pass it on to next.
type Fault func(w http.ResponseWriter, r *http.Request, next http.Handler)

// A Bucket starts empty, and without a fault.
type Bucket struct {
	Name string
	// URL is s3://, the name and a prefix.
	URL string
	// Requests counts those that were made of it.
	Requests atomic.Int64

	fault atomic.Pointer[Fault]
}

var buckets sync.Map // by name

// server starts the endpoint, and returns a client of what is behind it, which no fault touches.
var server = sync.OnceValues(func() (*s3.Client, error) {
	behind := CephAddress()
	if behind == "" {
		behind = serve(&memory{buckets: map[string]map[string][]byte{}})
	} else if err := Use(behind); err != nil {
		return nil, err
	}
	// The Host header is signed, and so is left as it is.
	next := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: behind})
	next.ErrorLog = log.New(io.Discard, "", 0)
	front := serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name, _ := split(r)
		if b, ok := buckets.Load(name); ok {
			b.(*Bucket).Requests.Add(1)
			if fault := b.(*Bucket).fault.Load(); fault != nil && *fault != nil {
				(*fault)(w, r, next)
				return
			}
		}
		next.ServeHTTP(w, r)
	}))
	return s3.New(s3.Options{
		BaseEndpoint: aws.String("http://" + behind), UsePathStyle: true, Region: region,
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
			return aws.Credentials{AccessKeyID: accessKey, SecretAccessKey: secretKey}, nil
		}),
	}), Use(front)
})

func serve(h http.Handler) string {
	return httptest.NewServer(h).Listener.Addr().(*net.TCPAddr).String()
}

func split(r *http.Request) (bucket, key string) {
	bucket, key, _ = strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	return bucket, key
}

func client(t testing.TB) *s3.Client {
	t.Helper()
	c, err := server()
	check(t, err)
	return c
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// New makes a bucket, which is emptied when the test ends.
func New(t testing.TB) *Bucket { return Named(t, "test-"+strings.ToLower(rand.Text())) }

// Named is New with a given name.
func Named(t testing.TB, name string) *Bucket {
	t.Helper()
	b := &Bucket{Name: name, URL: "s3://" + name + "/a/prefix"}
	_, err := client(t).CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: &name})
	check(t, err)
	buckets.Store(name, b)
	t.Cleanup(func() {
		for key := range b.Sizes(t) {
			b.Delete(t, key)
		}
	})
	return b
}

// Break gives the bucket a fault, or with nil takes it away.
func (b *Bucket) Break(f Fault) { b.fault.Store(&f) }

// Sizes returns the size of each object, by its whole key.
func (b *Bucket) Sizes(t testing.TB) map[string]int {
	t.Helper()
	sizes := map[string]int{}
	for pages := s3.NewListObjectsV2Paginator(client(t), &s3.ListObjectsV2Input{Bucket: &b.Name}); pages.HasMorePages(); {
		page, err := pages.NextPage(context.Background())
		check(t, err)
		for _, o := range page.Contents {
			sizes[*o.Key] = int(*o.Size)
		}
	}
	return sizes
}

// Bytes returns the size of all objects.
func (b *Bucket) Bytes(t testing.TB) (total int) {
	t.Helper()
	for _, size := range b.Sizes(t) {
		total += size
	}
	return total
}

// Get returns an object.
func (b *Bucket) Get(t testing.TB, key string) []byte {
	t.Helper()
	out, err := client(t).GetObject(context.Background(), &s3.GetObjectInput{Bucket: &b.Name, Key: &key})
	check(t, err)
	defer out.Body.Close()
	data, err := io.ReadAll(out.Body)
	check(t, err)
	return data
}

// Put writes an object.
func (b *Bucket) Put(t testing.TB, key string, data []byte) {
	t.Helper()
	_, err := client(t).PutObject(context.Background(), &s3.PutObjectInput{Bucket: &b.Name, Key: &key, Body: strings.NewReader(string(data))})
	check(t, err)
}

// Delete deletes an object.
func (b *Bucket) Delete(t testing.TB, key string) {
	t.Helper()
	_, err := client(t).DeleteObject(context.Background(), &s3.DeleteObjectInput{Bucket: &b.Name, Key: &key})
	check(t, err)
}
