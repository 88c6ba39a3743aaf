package s3test

import (
	"bytes"
	"crypto/md5"
	"encoding/base64"
	"encoding/xml"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"
)

// pageKeys is far below S3's 1,000. A page may always be shorter than was asked.
const pageKeys = 7

// memory is as strict a vendor as S3's documents allow, and an old one: it knows
// no x-amz-checksum header.
type memory struct {
	mu      sync.Mutex
	buckets map[string]map[string][]byte
}

func (m *memory) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	refuse := func(status int, code string) { Refuse(status, code)(w, r, nil) }
	body, err := io.ReadAll(r.Body)
	sum := md5.Sum(body)
	digest := r.Header.Get("Content-MD5")
	for name := range r.Header {
		if name = strings.ToLower(name); strings.HasPrefix(name, "x-amz-") && strings.Contains(name, "checksum") || name == "x-amz-trailer" {
			refuse(501, "NotImplemented")
			return
		}
	}
	switch {
	case err != nil:
		refuse(400, "IncompleteBody")
	case !strings.Contains(r.Header.Get("Authorization"), "Credential="+accessKey+"/"):
		refuse(403, "InvalidAccessKeyId")
	case (digest != "" || r.Method == http.MethodPost) && digest != base64.StdEncoding.EncodeToString(sum[:]):
		refuse(400, "BadDigest")
	default:
		if object := m.do(w, r, body, refuse); object != nil {
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(object))
		}
	}
}

// do answers the request, unless it returns an object to answer with.
func (m *memory) do(w http.ResponseWriter, r *http.Request, body []byte, refuse func(int, string)) []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	name, key := split(r)
	objects := m.buckets[name]
	switch {
	case r.Method == http.MethodPut && key == "":
		m.buckets[name] = map[string][]byte{}
	case objects == nil:
		refuse(404, "NoSuchBucket")
	case r.Method == http.MethodPut:
		objects[key] = body
	case r.Method == http.MethodDelete:
		delete(objects, key)
	case r.Method == http.MethodPost:
		var doomed struct {
			Keys []string `xml:"Object>Key"`
		}
		if xml.Unmarshal(body, &doomed) != nil || len(doomed.Keys) == 0 || len(doomed.Keys) > 1000 {
			refuse(400, "MalformedXML")
			break
		}
		for _, key := range doomed.Keys {
			delete(objects, key)
		}
		fmt.Fprint(w, "<DeleteResult/>")
	case key == "":
		list(w, r, objects)
	case objects[key] == nil:
		refuse(404, "NoSuchKey")
	default:
		var first int
		if _, err := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-", &first); err != nil || first < len(objects[key]) {
			return objects[key]
		}
		refuse(416, "InvalidRange")
	}
	return nil
}

func list(w io.Writer, r *http.Request, objects map[string][]byte) {
	type object struct {
		Key  string
		Size int
	}
	type ListBucketResult struct {
		Contents              []object
		IsTruncated           bool
		NextContinuationToken string `xml:",omitempty"`
	}
	var page ListBucketResult
	query := r.URL.Query()
	for _, key := range slices.Sorted(maps.Keys(objects)) {
		if !strings.HasPrefix(key, query.Get("prefix")) || key <= max(query.Get("start-after"), query.Get("continuation-token")) {
			continue
		}
		if page.IsTruncated = len(page.Contents) == pageKeys; page.IsTruncated {
			page.NextContinuationToken = page.Contents[pageKeys-1].Key
			break
		}
		page.Contents = append(page.Contents, object{key, len(objects[key])})
	}
	_ = xml.NewEncoder(w).Encode(page) // the client may have gone
}
