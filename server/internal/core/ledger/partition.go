package ledger

import (
	"cmp"
	"context"
	"database/sql"
	_ "embed"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/weir-limits/weir/server/internal/store"
)

//go:embed partition.sql
var partitionFile string

const (
	// partitionJob owns the turns in which partitions are made and dropped.
	partitionJob = "partitions"
	// defaultPartition takes the rows whose time has no other. They are never moved, since a sum that
	// had already begun would find them in neither place.
	defaultPartition = "ledger_default"
	// lookAhead is how far ahead partitions are made.
	lookAhead = 7 * Day
	// leastPartition is the shortest range that is worth a partition.
	leastPartition = Hour
)

// partition is a table with the ledger's rows of a range of time.
type partition struct {
	name        string
	from, until int64
}

// partitionSpan keeps the partitions to about a hundred within a retention, and to 13 a year without one.
func partitionSpan(retention time.Duration) int64 {
	for _, span := range []int64{Day, 7 * Day} {
		if retention > 0 && retention.Microseconds() <= 100*span {
			return span
		}
	}
	return 28 * Day
}

// Partition makes the partitions for a time and the week after it, of a size that suits a retention, 0
// being none. Writes and sums are right whether or not it runs. Any replica may call it, and it returns
// ErrBusy while another is at work. With SQLite it does nothing.
func (l *Ledger) Partition(ctx context.Context, now time.Time, retention time.Duration) (err error) {
	for more := l.db.Dialect == store.Postgres; more && err == nil; {
		err = l.changePartitions(ctx, func(tx *sql.Tx, existing []partition) (err error) {
			if len(existing) == 0 {
				if more, err = l.adoptSome(ctx, tx, now.UnixMicro()); more || err != nil {
					return err
				}
			}
			more, err = l.addPartition(ctx, tx, existing, now.UnixMicro(), partitionSpan(retention))
			return err
		})
	}
	if errors.Is(err, errUnchecked) {
		// A fence that stayed would refuse every write once its time came.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
		defer cancel()
		err = errors.Join(err, l.db.InTurn(ctx, store.Upkeep, partitionJob, func() error { return l.liftFence(ctx) }))
	}
	return err
}

// changePartitions runs a transaction during which no other replica changes them.
func (l *Ledger) changePartitions(ctx context.Context, change func(tx *sql.Tx, existing []partition) error) error {
	return l.locked(ctx, partitionJob, "lock_partitions", func(tx *sql.Tx) error {
		existing, err := l.partitions(ctx, tx)
		if err != nil {
			return err
		}
		return change(tx, existing)
	})
}

func (l *Ledger) partitions(ctx context.Context, db store.Querier) (found []partition, _ error) {
	err := store.Each(ctx, db, func(rows *sql.Rows) error {
		var p partition
		err := rows.Scan(&p.name, &p.from, &p.until)
		found = append(found, p)
		return err
	}, l.queries.Get("partitions"))
	return found, err
}

// alter runs a statement that locks a table, and is about a partition. It fails soon if the table is in use.
func (l *Ledger) alter(ctx context.Context, tx *sql.Tx, statement, table string, p partition) error {
	fill := strings.NewReplacer("{table}", table, "{name}", p.name, "{from}", strconv.FormatInt(p.from, 10), "{until}", strconv.FormatInt(p.until, 10))
	_, err := tx.ExecContext(ctx, fill.Replace(l.queries.Get("briefly")+"\n"+l.queries.Get(statement)))
	return err
}

// addPartition makes the first partition that is missing, and reports whether there was one. It goes
// around the minutes that already have rows in the default partition.
func (l *Ledger) addPartition(ctx context.Context, tx *sql.Tx, taken []partition, now, span int64) (added bool, _ error) {
	if _, missing := firstGap(taken, now, span); !missing {
		return false, nil
	}
	err := store.Each(ctx, tx, func(rows *sql.Rows) error {
		var minute int64
		err := rows.Scan(&minute)
		taken = append(taken, partition{from: minute, until: minute + Minute})
		return err
	}, l.queries.Get("strays"), Floor(now, span), Ceil(now+lookAhead, span))
	gap, missing := firstGap(taken, now, span)
	if err != nil || !missing {
		return false, err
	}
	gap.name = "ledger_from_" + time.UnixMicro(gap.from).UTC().Format("20060102_1504")
	return true, l.alter(ctx, tx, "add_partition", defaultPartition, gap)
}

// firstGap finds the first range that is not taken, lies within one span, and is still to be written to.
func firstGap(taken []partition, now, span int64) (gap partition, found bool) {
	taken = slices.SortedFunc(slices.Values(taken), func(a, b partition) int { return cmp.Compare(a.from, b.from) })
	for at := Floor(now, span); at < now+lookAhead; {
		if len(taken) > 0 && taken[0].from <= at {
			at, taken = max(at, taken[0].until), taken[1:]
			continue
		}
		until := Floor(at, span) + span
		if len(taken) > 0 {
			until = min(until, taken[0].from)
		}
		if until > now && until-at >= leastPartition {
			return partition{from: at, until: until}, true
		}
		at = until
	}
	return partition{}, false
}

// dropPartitions drops those that end by a time, one in each transaction.
func (l *Ledger) dropPartitions(ctx context.Context, before int64) (err error) {
	for more := l.db.Dialect == store.Postgres; more && err == nil; {
		err = l.changePartitions(ctx, func(tx *sql.Tx, existing []partition) error {
			if more = len(existing) > 0 && existing[0].until <= before; !more {
				return nil
			}
			return l.alter(ctx, tx, "drop_partition", existing[0].name, partition{})
		})
	}
	return err
}
