// Package backup takes a deployment to one consistent backup, and back.
//
// A backup is a folder:
//
//	backup.json   what it is, and the SHA-256 of every other file
//	store.db      one version of the DSP's store, encrypted as it is there; absent if that is empty
//	engine/       the engine at the same instant: see package dump
//	keys/         the bundles, if they were asked for
package backup

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/internal/host/disk"
	"github.com/pgslrq/pgslrq/internal/sql/engine"
	"github.com/pgslrq/pgslrq/slrq"
)

const (
	formatVersion = 1

	manifestName = "backup.json"
	storeName    = "store.db"
	engineName   = "engine"
	keysName     = "keys"
)

// A Manifest describes a backup.
type Manifest struct {
	Format int       `json:"pgslrq_backup"`
	Made   time.Time `json:"made"`
	// Key is the fingerprint of the current key. While Rotating, an older one is needed too.
	Key      string `json:"key"`
	Rotating bool   `json:"rotating"`
	// Local says that the store was a file in the proxy's folder, as with up.
	Local bool `json:"local"`
	// Seq is the store's version, and Root the SHA-256 of its root.
	Seq  uint64 `json:"seq"`
	Root string `json:"root"`
	// Engine says whether the backup has one, and Keys whether it has bundles.
	Engine bool `json:"engine"`
	Keys   bool `json:"keys"`
	// Passwords are a private engine's, sealed: they open every table of a running proxy.
	Passwords []byte            `json:"passwords,omitempty"`
	Files     map[string]string `json:"files"`
	// Sum is the SHA-256 of this record without it. So a field that is added must be omitempty.
	Sum string `json:"sum"`
}

func sum(data []byte) string {
	digest := sha256.Sum256(data)
	return hex.EncodeToString(digest[:])
}

func (m Manifest) sum() string {
	m.Sum = ""
	text, _ := json.Marshal(m) // all of its types can be
	return sum(text)
}

// write lists the files that are in dir, and adds the manifest to them.
func (m *Manifest) write(dir string) (err error) {
	if m.Files, err = sumFiles(dir); err != nil {
		return err
	}
	m.Sum = m.sum()
	text, err := json.MarshalIndent(m, "", "  ")
	if err != nil {
		return err
	}
	return disk.WriteFile(filepath.Join(dir, manifestName), append(text, '\n'))
}

func sumFiles(dir string) (map[string]string, error) {
	sums, tree := map[string]string{}, os.DirFS(dir)
	return sums, fs.WalkDir(tree, ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() || name == manifestName {
			return err
		}
		sums[name], err = sumFile(tree, name)
		return err
	})
}

func sumFile(tree fs.FS, name string) (string, error) {
	file, err := tree.Open(name)
	if err != nil {
		return "", err
	}
	defer file.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return hex.EncodeToString(hash.Sum(nil)), err
}

// Check reads a backup whole, and compares each file with its checksum.
func Check(dir string) (*Manifest, error) {
	text, err := os.ReadFile(filepath.Join(dir, manifestName))
	if err != nil {
		return nil, fmt.Errorf("%s is not a whole backup: %w", dir, err)
	}
	m, err := parseManifest(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", filepath.Join(dir, manifestName), err)
	}
	for _, name := range slices.Sorted(maps.Keys(m.Files)) {
		got, err := sumFile(os.DirFS(dir), name)
		if err == nil && got != m.Files[name] {
			err = errors.New("it does not match its checksum")
		}
		if err != nil {
			return nil, fmt.Errorf("the backup is damaged: %s: %w", filepath.Join(dir, name), err)
		}
	}
	return m, nil
}

func parseManifest(text []byte) (*Manifest, error) {
	m := new(Manifest)
	switch err := json.Unmarshal(text, m); {
	case m.Format > formatVersion:
		return nil, fmt.Errorf("it has format version %d, and this pgslrq reads version %d", m.Format, formatVersion)
	case err != nil || m.Sum != m.sum():
		return nil, errors.New("it is damaged")
	}
	return m, nil
}

func passwordSeal(keys *slrq.Keys) (cipher.AEAD, error) {
	key, err := hkdf.Key(sha256.New, keys.Current().Marshal(), nil, "pgslrq backup passwords", 32)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

func sealPasswords(keys *slrq.Keys, p engine.Passwords) ([]byte, error) {
	seal, err := passwordSeal(keys)
	if err != nil {
		return nil, err
	}
	text, err := json.Marshal(p)
	return seal.Seal(nil, nil, text, nil), err
}

func openPasswords(keys *slrq.Keys, sealed []byte) (p engine.Passwords, _ error) {
	seal, err := passwordSeal(keys)
	if err != nil || sealed == nil {
		return p, err
	}
	text, err := seal.Open(nil, nil, sealed, nil)
	if err != nil {
		return p, fmt.Errorf("%w: the backup's passwords do not open with the proxy's bundle", slrq.ErrWrongKey)
	}
	return p, json.Unmarshal(text, &p)
}
