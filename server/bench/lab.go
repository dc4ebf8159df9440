package main

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/redis/rueidis"

	"github.com/weir-limits/weir/server/internal/testenv"
)

const token = "token-for-the-benchmark"

// lab owns the stores that Weir runs on. PostgreSQL has its default, durable settings.
type lab struct {
	binary, dir   string
	postgres      *testenv.Process
	installations map[setup]*installation
}

// setup describes an installation.
type setup struct {
	keys     int
	embedded bool
	// keyRPM, if set, is a limit on each key that does deny.
	keyRPM int64
	// open is how many reservations stay open from run to run.
	open int
	// settles says that every admission must be in the ledger after a run.
	settles bool
}

// installation is the stores of one setup. Each run starts a new server on them.
type installation struct {
	setup
	args []string
	// data is the folder of embedded mode; the next three are for shared mode.
	data     string
	database string
	redis    *testenv.Process
	client   rueidis.Client
	secrets  []string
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
		if in.client != nil {
			in.client.Close()
		}
		if in.redis != nil {
			err = errors.Join(err, in.redis.Close())
		}
	}
	if l.postgres != nil {
		err = errors.Join(err, l.postgres.Close())
	}
	return errors.Join(err, os.RemoveAll(l.dir))
}

func (l *lab) installation(ctx context.Context, s setup) (in *installation, err error) {
	if in, ok := l.installations[s]; ok {
		return in, nil
	}
	name := "weir" + strconv.Itoa(len(l.installations))
	in = &installation{setup: s, data: filepath.Join(l.dir, name), args: []string{"serve", "--listen", "127.0.0.1:0", "--redis-timeout", "5s"}}
	l.installations[s] = in
	if s.embedded {
		in.args = append(in.args, "--data", in.data)
		return in, nil
	}
	if l.postgres == nil {
		if l.postgres, err = testenv.RunPostgres(filepath.Join(l.dir, "postgres")); err != nil {
			return nil, err
		}
	}
	if err := query(ctx, l.postgres.URL(), "CREATE DATABASE "+name); err != nil {
		return nil, err
	}
	database, err := url.Parse(l.postgres.URL())
	if err != nil {
		return nil, err
	}
	database.Path = name
	if in.redis, err = testenv.RunRedis(""); err != nil {
		return nil, err
	}
	in.database = database.String()
	in.args = append(in.args, "--postgres", in.database, "--redis", in.redis.URL())
	in.client, err = dialRedis(rueidis.MustParseURL(in.redis.URL()).InitAddress[0])
	return in, err
}

func dialRedis(address string) (rueidis.Client, error) {
	return rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{address}, DisableCache: true})
}

// query runs a statement, and scans its one row if there is anything to scan into.
func query(ctx context.Context, database, statement string, into ...any) error {
	conn, err := pgx.Connect(ctx, database)
	if err != nil {
		return err
	}
	if len(into) > 0 {
		err = conn.QueryRow(ctx, statement).Scan(into...)
	} else {
		_, err = conn.Exec(ctx, statement)
	}
	return errors.Join(err, conn.Close(ctx))
}

// empty drops what a run has left, and measures what that took in Redis.
func (in *installation) empty(ctx context.Context, into *figures) (err error) {
	if in.embedded {
		return os.RemoveAll(filepath.Join(in.data, "reservations"))
	}
	if into[bytesPerCounter], err = in.drop(ctx, "counters"); err != nil || in.open > 0 {
		return err
	}
	into[bytesPerReservation], err = in.drop(ctx, "open", "due")
	return err
}

// drop deletes a hash and its indexes, and returns the memory that this frees for each entry.
func (in *installation) drop(ctx context.Context, hash string, indexes ...string) (float64, error) {
	c := in.client
	keys, err := c.Do(ctx, c.B().Keys().Pattern("*:"+hash).Build()).AsStrSlice()
	if err != nil || len(keys) == 0 {
		return 0, err
	}
	for _, index := range indexes {
		keys = append(keys, strings.TrimSuffix(keys[0], hash)+index)
	}
	memory := func() rueidis.Completed { return c.B().Info().Section("memory").Build() }
	entries, err := in.entries(ctx, keys[0])
	replies := c.DoMulti(ctx, memory(), c.B().Del().Key(keys...).Build(), memory())
	before, beforeErr := usedMemory(replies[0])
	after, afterErr := usedMemory(replies[2])
	return float64(before-after) / float64(entries), errors.Join(err, beforeErr, replies[1].Error(), afterErr)
}

// entries counts a hash's fields, but for those that hold another counter's log.
func (in *installation) entries(ctx context.Context, hash string) (int64, error) {
	c := in.client
	if !strings.HasSuffix(hash, "counters") {
		return c.Do(ctx, c.B().Hlen().Key(hash).Build()).AsInt64()
	}
	names, err := c.Do(ctx, c.B().Hkeys().Key(hash).Build()).AsStrSlice()
	return int64(len(slices.DeleteFunc(names, func(name string) bool { return strings.HasPrefix(name, "\x00") }))), err
}

func usedMemory(info rueidis.RedisResult) (bytes int64, err error) {
	text, err := info.ToString()
	if _, rest, _ := strings.Cut(text, "used_memory:"); err == nil {
		_, err = fmt.Sscan(rest, &bytes)
	}
	return bytes, err
}
