package bucket

import (
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/ratelimit"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/logging"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

const (
	maxAttempts  = 5
	firstBackoff = 50 * time.Millisecond
	// idleConnections is enough for the reads that a DSP makes at once.
	idleConnections = 32
	// maxSilence is how long a connection may carry nothing. It is not a deadline, so a slow link serves.
	maxSilence = 10 * time.Second
)

// A Location is a bucket's name and a prefix, which is empty or ends in a slash.
type Location struct{ Name, Prefix string }

var (
	validName = regexp.MustCompile(`^[a-zA-Z0-9][a-zA-Z0-9._-]{1,254}$`)
	// These are the characters that S3 calls safe in a key.
	validPrefix = regexp.MustCompile(`^([a-zA-Z0-9!_.*'()-]+/)*$`)
)

// Parse reads s3://bucket or s3://bucket/prefix.
func Parse(url string) (Location, error) {
	rest, ok := strings.CutPrefix(url, "s3://")
	name, prefix, _ := strings.Cut(strings.TrimSuffix(rest, "/")+"/", "/")
	// The text is not repeated, since it may hold a password.
	if !ok || !validName.MatchString(name) {
		return Location{}, errors.New("a bucket is given as s3://bucket/prefix, with its endpoint and credentials in the AWS_* variables")
	}
	dots := func(step string) bool { return step == "." || step == ".." }
	if len(prefix) > 512 || !validPrefix.MatchString(prefix) || slices.ContainsFunc(strings.Split(prefix, "/"), dots) {
		return Location{}, errors.New("a bucket's prefix has up to 512 bytes, in names of letters, digits and !_.*'()- with one slash between them")
	}
	return Location{name, prefix}, nil
}

func (l Location) String() string { return strings.TrimSuffix("s3://"+l.Name+"/"+l.Prefix, "/") }

// Open makes a client from the usual AWS_* variables and files. It tells
// observe, if that is not nil, of each request's method and status, which is 0
// for no answer.
func Open(ctx context.Context, l Location, observe func(method string, status int)) (*Bucket, error) {
	return openWith(ctx, l, observe, maxSilence)
}

func openWith(ctx context.Context, l Location, observe func(string, int), silence time.Duration) (*Bucket, error) {
	cfg, err := config.LoadDefaultConfig(ctx, config.WithLogger(logging.Nop{}), config.WithHTTPClient(awshttp.NewBuildableClient()))
	if err != nil {
		return nil, fmt.Errorf("the AWS settings for %s: %w", l, err)
	}
	// By now the transport has the certificates of AWS_CA_BUNDLE.
	transport := cfg.HTTPClient.(*awshttp.BuildableClient).GetTransport()
	transport.MaxIdleConnsPerHost, transport.IdleConnTimeout = idleConnections, silence/2
	transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := (&net.Dialer{Timeout: silence}).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return watchedConn{conn, silence}, nil
	}
	client := s3.NewFromConfig(cfg, func(o *s3.Options) {
		o.HTTPClient = observed{transport, observe}
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
		o.ContinueHeaderThresholdBytes = -1
		o.Retryer = retry.NewStandard(func(r *retry.StandardOptions) {
			// With a budget of retries, one outage would take them from the calls after it.
			r.MaxAttempts, r.RateLimiter, r.Backoff = maxAttempts, ratelimit.None, retry.BackoffDelayerFunc(backoff)
			r.Retryables = append(r.Retryables, retry.IsErrorRetryableFunc(brokeOff))
		})
		if o.BaseEndpoint != nil { // other vendors seldom have a host name for each bucket, or regions
			o.UsePathStyle, o.Region = true, cmp.Or(o.Region, "us-east-1")
		}
	})
	if client.Options().Region == "" {
		return nil, fmt.Errorf("say where %s is, with AWS_REGION or AWS_ENDPOINT_URL", l)
	}
	return &Bucket{l, client, transport.CloseIdleConnections}, nil
}

// brokeOff picks out a listing or an error whose body did not arrive whole.
func brokeOff(err error) aws.Ternary {
	_, unread := errors.AsType[*smithy.DeserializationError](err)
	_, unparsed := errors.AsType[*xml.SyntaxError](err)
	if unread || unparsed || errors.Is(err, io.ErrUnexpectedEOF) {
		return aws.TrueTernary
	}
	return aws.UnknownTernary
}

func backoff(attempt int, _ error) (time.Duration, error) {
	longest := firstBackoff << attempt
	return longest/2 + rand.N(longest/2), nil
}

// withMD5 replaces the x-amz-checksum headers, which older vendors refuse or ignore.
func withMD5(o *s3.Options) {
	o.APIOptions = append(o.APIOptions, func(stack *middleware.Stack) error {
		if _, err := stack.Initialize.Remove("AWSChecksum:SetupInputContext"); err != nil {
			return err
		}
		return smithyhttp.AddContentChecksumMiddleware(stack)
	})
}

// observed follows no redirect, so requests go to the endpoint alone.
type observed struct {
	transport *http.Transport
	observe   func(method string, status int)
}

func (o observed) Do(request *http.Request) (*http.Response, error) {
	response, err := o.transport.RoundTrip(request)
	if status := 0; o.observe != nil {
		if err == nil {
			status = response.StatusCode
		}
		o.observe(request.Method, status)
	}
	return response, err
}

// A watchedConn fails once nothing has gone either way for the time of silence.
type watchedConn struct {
	net.Conn
	silence time.Duration
}

func (c watchedConn) Read(b []byte) (int, error) {
	if err := c.SetDeadline(time.Now().Add(c.silence)); err != nil {
		return 0, err
	}
	return c.Conn.Read(b)
}

func (c watchedConn) Write(b []byte) (written int, err error) {
	for piece := range slices.Chunk(b, 64<<10) {
		if err := c.SetDeadline(time.Now().Add(c.silence)); err != nil {
			return written, err
		}
		n, err := c.Conn.Write(piece)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}
