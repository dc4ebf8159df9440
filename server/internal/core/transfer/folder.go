package transfer

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"

	"github.com/weir-limits/weir/server/internal/store"
)

// folder is the data of a stopped server. None of it is changed, so that server can be started again.
type folder struct {
	dir          string
	lock         *flock.Flock
	db           *sql.DB
	installation string
	version      int64
}

func openFolder(ctx context.Context, dir string) (*folder, error) {
	dir, err := filepath.Abs(dir)
	if err == nil {
		_, err = os.Stat(filepath.Join(dir, store.SQLiteFile))
	}
	if err != nil {
		return nil, fmt.Errorf("--data is not the folder of an embedded server: %w", err)
	}
	f := &folder{dir: dir}
	if f.lock, err = store.LockFolder(dir); err != nil {
		return nil, fmt.Errorf("%w; stop it first", err)
	}
	if err = f.open(dir); err == nil {
		err = f.db.QueryRowContext(ctx, queries.Get("installation")).Scan(&f.installation)
	}
	if err == nil {
		err = f.db.QueryRowContext(ctx, queries.Get("schema_version")).Scan(&f.version)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("--data: reading %s: %w", store.SQLiteFile, err), f.close())
	}
	return f, nil
}

func (f *folder) open(dir string) (err error) {
	f.db, err = sql.Open("sqlite", (&url.URL{Scheme: "file", Path: filepath.ToSlash(filepath.Join(dir, store.SQLiteFile))}).String())
	return err
}

// scratch is where an older database is brought up to date.
func (f *folder) scratch() string { return filepath.Join(f.dir, "migrating") }

// bringTo makes db a database with this release's schema, which has a version. An older one is
// migrated in a copy, since its own release could not open it afterwards.
func (f *folder) bringTo(ctx context.Context, version int64) error {
	if f.version == version {
		return nil
	}
	if f.version > version {
		return fmt.Errorf("--data: its schema is version %d, and this Weir knows only up to %d; run a newer Weir", f.version, version)
	}
	if err := errors.Join(os.RemoveAll(f.scratch()), os.Mkdir(f.scratch(), 0o700)); err != nil {
		return fmt.Errorf("--data: %w", err)
	}
	if _, err := f.db.ExecContext(ctx, "VACUUM INTO $1", filepath.Join(f.scratch(), store.SQLiteFile)); err != nil {
		return fmt.Errorf("--data: making a copy to upgrade: %w", err)
	}
	upgraded, err := store.OpenSQLite(ctx, f.scratch())
	if err != nil {
		return err
	}
	return errors.Join(upgraded.Close(), f.db.Close(), f.open(f.scratch()))
}

func (f *folder) close() (err error) {
	if f.db != nil {
		err = f.db.Close()
	}
	return errors.Join(err, os.RemoveAll(f.scratch()), f.lock.Unlock())
}
