package blackbox

import (
	"log/slog"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/rueidis"

	"github.com/weir-limits/weir/server/internal/store/redisconn"
)

// A listing is the contents of a Redis as the commands that would write them: one a line, with each
// word quoted as in Go. Unlike a DUMP, it can be read, and loaded into any version of Redis.

func dialRedis(t *testing.T, url string) rueidis.Client {
	conn, err := redisconn.Dial(t.Context(), url, false, slog.New(slog.DiscardHandler))
	check(t, err)
	t.Cleanup(conn.Close)
	return conn
}

// writeListing lists every key of a Redis in a file.
func writeListing(t *testing.T, url, path string) {
	client, keys := dialRedis(t, url), map[string]bool{}
	for _, node := range client.Nodes() {
		found, err := node.Do(t.Context(), node.B().Keys().Pattern("*").Build()).AsStrSlice()
		check(t, err)
		for _, key := range found {
			keys[key] = true
		}
	}
	var listing strings.Builder
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		for _, command := range commandsOf(t, client, key) {
			for i, word := range command {
				command[i] = strconv.QuoteToASCII(word)
			}
			listing.WriteString(strings.Join(command, " ") + "\n")
		}
	}
	check(t, os.WriteFile(path, []byte(listing.String()), 0o644))
}

func commandsOf(t *testing.T, client rueidis.Client, key string) (commands [][]string) {
	ask := func(verb string, args ...string) rueidis.RedisResult {
		return client.Do(t.Context(), client.B().Arbitrary(verb).Keys(key).Args(args...).Build())
	}
	kind, err := ask("TYPE").ToString()
	check(t, err)
	switch kind {
	case "string":
		var value string
		value, err = ask("GET").ToString()
		commands = append(commands, []string{"SET", key, value})
	case "hash":
		var fields map[string]string
		fields, err = ask("HGETALL").AsStrMap()
		for _, name := range slices.Sorted(maps.Keys(fields)) {
			commands = append(commands, []string{"HSET", key, name, fields[name]})
		}
	case "zset":
		var members []rueidis.ZScore
		members, err = ask("ZRANGE", "0", "-1", "WITHSCORES").AsZScores()
		for _, m := range members {
			commands = append(commands, []string{"ZADD", key, strconv.FormatFloat(m.Score, 'f', -1, 64), m.Member})
		}
	case "set":
		var members []string
		members, err = ask("SMEMBERS").AsStrSlice()
		commands = append(commands, append([]string{"SADD", key}, members...))
	case "list":
		var items []string
		items, err = ask("LRANGE", "0", "-1").AsStrSlice()
		commands = append(commands, append([]string{"RPUSH", key}, items...))
	case "none":
	default:
		t.Fatalf("%q is a %s, which a listing cannot hold yet", key, kind)
	}
	if rueidis.IsRedisNil(err) {
		// The key has just expired.
		return nil
	}
	check(t, err)
	life, err := ask("PTTL").AsInt64()
	check(t, err)
	if life > 0 {
		commands = append(commands, []string{"PEXPIRE", key, strconv.FormatInt(life, 10)})
	}
	return commands
}

// loadListing runs a file's commands.
func loadListing(t *testing.T, url, path string) {
	client := dialRedis(t, url)
	listing, err := os.ReadFile(path)
	check(t, err)
	for line := range strings.Lines(string(listing)) {
		var words []string
		for line != "" {
			quoted, err := strconv.QuotedPrefix(line)
			check(t, err)
			word, _ := strconv.Unquote(quoted)
			words, line = append(words, word), strings.TrimSpace(line[len(quoted):])
		}
		check(t, client.Do(t.Context(), client.B().Arbitrary(words[0]).Keys(words[1]).Args(words[2:]...).Build()).Error())
	}
}
