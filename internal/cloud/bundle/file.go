package bundle

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"filippo.io/age"

	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/host/disk"
)

const (
	maxSize   = 1 << 20
	ageHeader = "age-encryption.org/"
)

// workFactor is the base-2 logarithm of scrypt's cost: age's default.
var workFactor = 18

// Load reads the bundle of the given role. It calls passphrase, which may be
// nil, only if the file is wrapped; Set.Save then wraps it again.
func Load(path string, r role.Role, passphrase func() (string, error)) (*Bundle, error) {
	b, err := load(path, r, passphrase)
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("the %s's bundle (pgslrq init makes it): %w", r, err)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return b, nil
}

func load(path string, r role.Role, ask func() (string, error)) (*Bundle, error) {
	data, err := readPrivate(path)
	if err != nil {
		return nil, err
	}
	var passphrase string
	if bytes.HasPrefix(data, []byte(ageHeader)) {
		if r != role.Proxy {
			return nil, fmt.Errorf("it is wrapped, as only the proxy's bundle is, and this needs the %s's", r)
		}
		if ask == nil {
			return nil, errors.New("it is wrapped, and no passphrase was given")
		}
		if passphrase, err = ask(); err != nil {
			return nil, err
		}
		if data, err = unwrap(data, passphrase); err != nil {
			return nil, err
		}
	}
	b, err := parse(data, r)
	if err != nil {
		return nil, err
	}
	b.passphrase = passphrase
	return b, nil
}

// readPrivate lets a group read, as service managers hand over secrets that way.
func readPrivate(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, errors.New("it is a folder, not a bundle")
	case info.Mode().Perm()&0o027 != 0:
		return nil, fmt.Errorf("it holds secrets but has mode %04o: run chmod 600 on it", info.Mode().Perm())
	}
	return io.ReadAll(io.LimitReader(f, maxSize))
}

func unwrap(data []byte, passphrase string) ([]byte, error) {
	identity, err := age.NewScryptIdentity(passphrase)
	if err != nil {
		return nil, err
	}
	r, err := age.Decrypt(bytes.NewReader(data), identity)
	if _, wrong := errors.AsType[*age.NoIdentityMatchError](err); wrong {
		return nil, errors.New("wrong passphrase")
	}
	if err == nil {
		data, err = io.ReadAll(r)
	}
	if err != nil {
		return nil, fmt.Errorf("it is damaged: %w", err)
	}
	return data, nil
}

func wrap(data []byte, passphrase string) ([]byte, error) {
	recipient, err := age.NewScryptRecipient(passphrase)
	if err != nil {
		return nil, err
	}
	recipient.SetWorkFactor(workFactor)
	r, err := age.EncryptReader(bytes.NewReader(data), recipient)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r)
}

func (b *Bundle) encode() ([]byte, error) {
	if err := b.check(); err != nil {
		return nil, err
	}
	data, err := json.MarshalIndent(b, "", "  ")
	if err != nil {
		return nil, err
	}
	if data = append(data, '\n'); b.passphrase == "" {
		return data, nil
	}
	return wrap(data, b.passphrase)
}

// writeFile leaves path with the old content or the new, whole, and mode 0600.
func writeFile(path string, data []byte) error {
	// Replace the file that a link points to, so that no stale keys stay there.
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	return disk.WriteFile(path, data)
}
