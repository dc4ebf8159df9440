package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/weir-limits/weir/server/internal/test/testenv"
)

const token = "token-for-the-benchmark"

// lab owns the stores that Weir runs on. PostgreSQL has its default, durable settings.
type lab struct {
	binary, dir   string
	postgres      *testenv.Process
	installations map[setup]*installation
}

// setup describes an installation. Scenarios with the same one share it.
type setup struct {
	policy   policy
	keys     int
	embedded bool
	// open is how many reservations are opened before the first run. They stay from run to run.
	open int
}

// installation is the stores of one setup. It is configured once, in a template, and each run starts
// new servers on a copy of that.
type installation struct {
	setup
	lab *lab
	// name is that of the copy: a database, or a folder in embedded mode.
	name             string
	secrets, teamIDs []string
	// These are for shared mode.
	redisServer *testenv.Process
	redis       *redis
	redisKeys   []savedKey
	// emptyRedis is the memory that Redis uses with nothing in it.
	emptyRedis float64
	// crowded says that the setup's reservations have been opened.
	crowded bool
}

func newLab(binary string) (*lab, error) {
	dir, err := os.MkdirTemp("", "weir-bench")
	if err != nil {
		return nil, err
	}
	// As root, PostgreSQL runs as another user, who must be able to reach its folder.
	return &lab{binary: binary, dir: dir, installations: map[setup]*installation{}}, os.Chmod(dir, 0o755)
}

func (l *lab) close() (err error) {
	for _, in := range l.installations {
		if in.redis != nil {
			in.redis.Close()
		}
		if in.redisServer != nil {
			err = errors.Join(err, in.redisServer.Close())
		}
	}
	if l.postgres != nil {
		err = errors.Join(err, l.postgres.Close())
	}
	return errors.Join(err, os.RemoveAll(l.dir))
}

// installation returns a setup's stores, ready for a run.
func (l *lab) installation(ctx context.Context, s setup) (*installation, error) {
	in, made := l.installations[s]
	if !made {
		in = &installation{setup: s, lab: l, name: "weir" + strconv.Itoa(len(l.installations))}
		l.installations[s] = in
		if err := in.makeTemplate(ctx); err != nil {
			return nil, err
		}
	}
	if in.crowded {
		return in, nil
	}
	return in, in.copyTemplate(ctx)
}

func (in *installation) template() string { return in.name + "_template" }

func (in *installation) startStores(ctx context.Context) (err error) {
	l := in.lab
	if l.postgres == nil {
		if l.postgres, err = testenv.RunPostgres(filepath.Join(l.dir, "postgres")); err != nil {
			return err
		}
	}
	// A copy does not inherit the setting, which only speeds up the minting of keys.
	if err := l.execute(ctx, "postgres", "CREATE DATABASE "+in.template(), "ALTER DATABASE "+in.template()+" SET synchronous_commit = off"); err != nil {
		return err
	}
	if in.redisServer, err = testenv.RunRedis(""); err != nil {
		return err
	}
	if in.redis, err = dialRedis(strings.TrimPrefix(in.redisServer.URL(), "redis://")); err != nil {
		return err
	}
	_, in.emptyRedis, err = in.redis.usage(ctx)
	return err
}

func (in *installation) makeTemplate(ctx context.Context) error {
	if !in.embedded {
		if err := in.startStores(ctx); err != nil {
			return err
		}
	}
	r, err := in.serve(in.template())
	if err != nil {
		return err
	}
	if err = in.plant(ctx, r); err == nil {
		err = in.prime(ctx, r)
	}
	if err = errors.Join(err, r.close()); err == nil && !in.embedded {
		in.redisKeys, err = in.redis.save(ctx)
	}
	return err
}

// copyTemplate puts Redis back as well as the database, so that Weir has no loss to recover from.
func (in *installation) copyTemplate(ctx context.Context) error {
	if in.embedded {
		folder := filepath.Join(in.lab.dir, in.name)
		return errors.Join(os.RemoveAll(folder), os.CopyFS(folder, os.DirFS(filepath.Join(in.lab.dir, in.template()))))
	}
	return errors.Join(in.redis.restore(ctx, in.redisKeys),
		in.lab.execute(ctx, "postgres", fmt.Sprintf("CREATE DATABASE %s TEMPLATE %s", in.name, in.template())))
}

// discardCopy keeps PostgreSQL from vacuuming or writing out one run's rows during the next.
func (in *installation) discardCopy(ctx context.Context) error {
	if in.embedded || in.crowded {
		return nil
	}
	return in.lab.execute(ctx, "postgres", "DROP DATABASE "+in.name+" WITH (FORCE)")
}

// serve starts a server on the template or on the copy.
func (in *installation) serve(name string, flags ...string) (*replica, error) {
	flags = append([]string{"serve", "--listen", "127.0.0.1:0", "--redis-timeout", "5s", "--log-level", "warn"}, flags...)
	if in.embedded {
		return startReplica(in.lab.binary, append(flags, "--data", filepath.Join(in.lab.dir, name)))
	}
	return startReplica(in.lab.binary, append(flags, "--postgres", in.lab.url(name), "--redis", in.redisServer.URL()))
}

func (l *lab) url(database string) string {
	return strings.Replace(l.postgres.URL(), "/postgres?", "/"+database+"?", 1)
}

func (l *lab) execute(ctx context.Context, database string, statements ...string) error {
	conn, err := pgx.Connect(ctx, l.url(database))
	if err != nil {
		return err
	}
	for ; err == nil && len(statements) > 0; statements = statements[1:] {
		_, err = conn.Exec(ctx, statements[0])
	}
	return errors.Join(err, conn.Close(ctx))
}

// query scans the one row of a statement.
func (l *lab) query(ctx context.Context, database, statement string, into ...any) error {
	conn, err := pgx.Connect(ctx, l.url(database))
	if err != nil {
		return err
	}
	return errors.Join(conn.QueryRow(ctx, statement).Scan(into...), conn.Close(ctx))
}
