package main

import (
	"context"
	"errors"
	"strconv"
	"strings"

	"github.com/redis/rueidis"
)

// redis is a connection to the Redis of Weir or of a peer. It knows nothing of what they keep there.
type redis struct{ rueidis.Client }

func dialRedis(address string) (*redis, error) {
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{address}, DisableCache: true, PipelineMultiplex: -1})
	if err != nil {
		return nil, err
	}
	return &redis{client}, nil
}

// usage returns the server's CPU time so far, and the bytes that it has allocated.
func (r *redis) usage(ctx context.Context) (seconds, bytes float64, err error) {
	text, err := r.Do(ctx, r.B().Info().Section("cpu", "memory").Build()).ToString()
	field := func(name string) float64 {
		_, rest, _ := strings.Cut(text, "\n"+name+":")
		rest, _, _ = strings.Cut(rest, "\r")
		value, parseErr := strconv.ParseFloat(rest, 64)
		err = errors.Join(err, parseErr)
		return value
	}
	seconds, bytes = field("used_cpu_user")+field("used_cpu_sys"), field("used_memory")
	return seconds, bytes, err
}

// savedKey is a key as DUMP gives it, with its life in milliseconds, or 0 if it has no end.
type savedKey struct {
	name, value string
	life        int64
}

func (r *redis) save(ctx context.Context) (keys []savedKey, err error) {
	names, err := r.Do(ctx, r.B().Keys().Pattern("*").Build()).AsStrSlice()
	for _, name := range names {
		replies := r.DoMulti(ctx, r.B().Pttl().Key(name).Build(), r.B().Dump().Key(name).Build())
		life, lifeErr := replies[0].AsInt64()
		// A key may expire meanwhile.
		if value, dumpErr := replies[1].ToString(); !rueidis.IsRedisNil(dumpErr) && life != 0 {
			keys, err = append(keys, savedKey{name, value, max(life, 0)}), errors.Join(err, lifeErr, dumpErr)
		}
	}
	return keys, err
}

// restore leaves the server with these keys alone.
func (r *redis) restore(ctx context.Context, keys []savedKey) (err error) {
	commands := rueidis.Commands{r.B().Flushall().Sync().Build()}
	for _, key := range keys {
		commands = append(commands, r.B().Restore().Key(key.name).Ttl(key.life).SerializedValue(key.value).Build())
	}
	for _, reply := range r.DoMulti(ctx, commands...) {
		err = errors.Join(err, reply.Error())
	}
	return err
}
