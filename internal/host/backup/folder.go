package backup

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/cloud/store"
	"github.com/pgslrq/pgslrq/internal/host/disk"
	"github.com/pgslrq/pgslrq/slrq"
)

// A Deployment says where the parts of one are.
type Deployment struct {
	// Dir is the folder of up, or of a proxy.
	Dir string
	// Bundle is the file of the proxy's bundle, and Clouds what it says.
	Bundle string
	Clouds slrq.Config
	// Engine is the URL of an outside engine, if there is one.
	Engine string
	// Store, if not empty, is the store's location. Otherwise it is the file in Dir,
	// if there should be one and Remote is not set, or else it is reached through the DSP.
	Store  string
	Remote bool
	// Say is told of each step, and of anything that is left out.
	Say func(format string, args ...any)
}

func (d *Deployment) storeFile() string { return bundle.StorePath(bundle.Path(d.Dir, role.DSP)) }

func (d *Deployment) rotating() bool {
	return !bytes.Equal(d.Clouds.Keys.Marshal(), d.Clouds.Keys.Current().Marshal())
}

// dialDSP returns a replica that answers. The caller closes the cloud.
func (d *Deployment) dialDSP(ctx context.Context) (*rpc.Cloud, *rpc.Replica, store.Root, error) {
	cloud, err := rpc.Dial(role.DSP, d.Clouds.DSP, d.Clouds.TLS, nil)
	if err != nil {
		return nil, nil, store.Root{}, err
	}
	var root *pb.RootReply
	dsp, err := cloud.Try(ctx, func(r *rpc.Replica) error {
		return r.Call(ctx, cmp.Or(d.Clouds.Timeout, 30*time.Second), func(ctx context.Context) (err error) {
			root, err = pb.NewDSPClient(r).Root(ctx, &pb.RootRequest{})
			return err
		})
	})
	if err != nil {
		cloud.Close()
		return nil, nil, store.Root{}, fmt.Errorf("%v: %s; start it, or name its store with --store", dsp, status.Convert(err).Message())
	}
	return cloud, dsp, store.Root{Seq: root.GetSeq(), Data: root.GetData()}, nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// inUse reports whether a DSP has a store's file open.
func inUse(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	return errors.Is(disk.TryLock(file), disk.ErrLocked)
}

// keyFiles lists the files of a deployment's keys: the proxy's bundle, wherever it
// is, and what else lies in dir. Each is given by its name in such a folder.
func keyFiles(dir, proxyBundle string) map[string]string {
	files := map[string]string{bundle.Path("", role.Proxy): proxyBundle}
	for _, name := range []string{bundle.Path("", role.DSP), bundle.Path("", role.DAP), bundle.ClientCAPath("")} {
		if path := filepath.Join(dir, name); exists(path) {
			files[name] = path
		}
	}
	return files
}

// copyKey copies a file as it is, so that a wrapped bundle stays wrapped.
func copyKey(from, to string) error {
	data, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	if err := errors.Join(os.MkdirAll(filepath.Dir(to), 0o700), disk.WriteFile(to, data)); err != nil {
		return err
	}
	if filepath.Ext(to) == ".crt" {
		return os.Chmod(to, 0o644)
	}
	return nil
}

func exportOf(s store.Store) store.Source {
	return func(ctx context.Context, visit func(store.Part) error) (store.Summary, store.Root, error) {
		return store.Export(ctx, s, visit)
	}
}
