package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"strings"
	"time"
)

//go:embed copy_keys.sql
var copyKeys string

// startUp measures a replica from its launch until it has admitted the newest of many keys.
func (l *lab) startUp(keys int) func(context.Context) (figures, error) {
	return func(ctx context.Context) (f figures, err error) {
		in, err := l.installation(ctx, setup{policy: full, keys: baseKeys})
		if err != nil {
			return f, err
		}
		defer func() { err = errors.Join(err, in.discardCopy(context.WithoutCancel(ctx))) }()
		copies := keys/baseKeys - 1
		if err := l.execute(ctx, in.name, strings.ReplaceAll(copyKeys, ":copies", fmt.Sprint(copies)), "VACUUM ANALYZE documents", "CHECKPOINT"); err != nil {
			return f, err
		}
		prefix, _, _ := strings.Cut(in.secrets[baseKeys-1], ".")

		began := time.Now()
		r, err := in.serve(in.name)
		if err != nil {
			return f, err
		}
		if err = r.dryRun(ctx, fmt.Sprintf("%s_%d.copy", prefix, copies), 0); err == nil {
			var after usage
			after, err = usageOf(ctx, &target{servers: []int32{r.pid()}})
			f[startSeconds], f[serverMiB] = after.at.Sub(began).Seconds(), after.serverMiB
		}
		return f, errors.Join(err, r.close())
	}
}
