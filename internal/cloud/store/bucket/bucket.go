// Package bucket is a prefix in an S3 bucket. It uses only what every vendor
// has: whole writes, ranged reads, listings and deletes, with Content-MD5 as the
// one checksum.
package bucket

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

const (
	// deleteBatch is S3's limit on the keys of one request.
	deleteBatch = 1000
	// maxSmall bounds what Get reads.
	maxSmall = 4 << 10
)

var (
	// ErrNoKey is returned for a key that is not in the bucket.
	ErrNoKey = errors.New("no such key")
	// ErrShort is returned for an object that ends before the range asked for does.
	ErrShort = errors.New("the object is cut short")
	// ErrQuota is returned for a write that the bucket has no room for.
	ErrQuota = errors.New("over its quota")
)

// A Bucket is safe for concurrent use. Each call retries what S3 says may pass.
type Bucket struct {
	Location
	client *s3.Client
	close  func()
}

// Close closes the idle connections.
func (b *Bucket) Close() { b.close() }

func (b *Bucket) key(name string) *string { return aws.String(b.Prefix + name) }

// fail names the bucket, and the cause in plain words where it is known.
func (b *Bucket) fail(doing string, err error) error {
	if err == nil {
		return nil
	}
	code, status := "", 0
	if api, ok := errors.AsType[smithy.APIError](err); ok {
		code = api.ErrorCode()
	}
	if response, ok := errors.AsType[*smithyhttp.ResponseError](err); ok {
		status = response.HTTPStatusCode()
	}
	switch {
	case code == "NoSuchBucket":
		return fmt.Errorf("the bucket of %s does not exist", b.Location)
	case code == "NoSuchKey":
		err = ErrNoKey
	case code == "InvalidRange":
		err = ErrShort
	case code == "QuotaExceeded", status == 507:
		err = ErrQuota
	case status == 401, status == 403:
		return fmt.Errorf("the bucket %s refuses to let us %s (%s): check the AWS credentials and their rights", b.Location, doing, code)
	}
	return fmt.Errorf("the bucket %s: %s: %w", b.Location, doing, err)
}

// Put writes an object. After an error it may be there, or appear later.
func (b *Bucket) Put(ctx context.Context, name string, data []byte) error {
	_, err := b.client.PutObject(ctx, &s3.PutObjectInput{Bucket: &b.Name, Key: b.key(name), Body: bytes.NewReader(data)}, withMD5)
	return b.fail("write "+name, err)
}

// Get returns the first 4 KiB of an object.
func (b *Bucket) Get(ctx context.Context, name string) (data []byte, err error) {
	err = b.read(ctx, name, nil, func(out *s3.GetObjectOutput) (err error) {
		data, err = io.ReadAll(io.LimitReader(out.Body, maxSmall))
		return err
	})
	return data, err
}

// ReadAt fills the buffers, in turn, with an object's bytes from offset on.
func (b *Bucket) ReadAt(ctx context.Context, name string, offset int, into ...[]byte) error {
	end := offset
	for _, buffer := range into {
		end += len(buffer)
	}
	return b.read(ctx, name, aws.String(fmt.Sprintf("bytes=%d-%d", offset, end-1)), func(out *s3.GetObjectOutput) error {
		// HTTP lets a server answer with the whole object.
		first, length := 0, aws.ToInt64(out.ContentLength)
		if out.ContentRange != nil {
			if _, err := fmt.Sscanf(*out.ContentRange, "bytes %d-", &first); err != nil || first > offset {
				return fmt.Errorf("the answer has the wrong range, %q", *out.ContentRange)
			}
		}
		if length > 0 && int64(first)+length < int64(end) {
			return ErrShort
		}
		_, err := io.CopyN(io.Discard, out.Body, int64(offset-first))
		for i := 0; i < len(into) && err == nil; i++ {
			_, err = io.ReadFull(out.Body, into[i])
		}
		return err
	})
}

// read asks again for a body that breaks off, which the client leaves to its caller.
func (b *Bucket) read(ctx context.Context, name string, span *string, use func(*s3.GetObjectOutput) error) error {
	for attempt := 1; ; attempt++ {
		out, err := b.client.GetObject(ctx, &s3.GetObjectInput{Bucket: &b.Name, Key: b.key(name), Range: span})
		if err != nil {
			return b.fail("read "+name, err)
		}
		err = use(out)
		out.Body.Close()
		if err == nil || errors.Is(err, ErrShort) || attempt == maxAttempts || ctx.Err() != nil {
			return b.fail("read "+name, err)
		}
	}
}

// List yields the names that start with prefix and come after the given one.
func (b *Bucket) List(ctx context.Context, prefix, after string) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		in := &s3.ListObjectsV2Input{Bucket: &b.Name, Prefix: b.key(prefix)}
		if after != "" {
			in.StartAfter = b.key(after)
		}
		for pages := s3.NewListObjectsV2Paginator(b.client, in); pages.HasMorePages(); {
			page, err := pages.NextPage(ctx)
			if err != nil {
				yield(Object{}, b.fail("list", err))
				return
			}
			for _, o := range page.Contents {
				if !yield(Object{strings.TrimPrefix(aws.ToString(o.Key), b.Prefix), aws.ToInt64(o.Size)}, nil) {
					return
				}
			}
		}
	}
}

// An Object is an entry of a listing.
type Object struct {
	Name string
	Size int64
}

// Delete deletes objects, which need not be there. After an error, any may remain.
func (b *Bucket) Delete(ctx context.Context, names ...string) error {
	for batch := range slices.Chunk(names, deleteBatch) {
		doomed := &types.Delete{Quiet: aws.Bool(true)}
		for _, name := range batch {
			doomed.Objects = append(doomed.Objects, types.ObjectIdentifier{Key: b.key(name)})
		}
		out, err := b.client.DeleteObjects(ctx, &s3.DeleteObjectsInput{Bucket: &b.Name, Delete: doomed}, withMD5)
		if err != nil {
			return b.fail("delete", err)
		}
		// The request succeeds even when its keys fail.
		for _, e := range out.Errors {
			if code := aws.ToString(e.Code); code != "NoSuchKey" {
				return fmt.Errorf("the bucket %s refuses to let us delete %s (%s)", b.Location, aws.ToString(e.Key), code)
			}
		}
	}
	return nil
}
