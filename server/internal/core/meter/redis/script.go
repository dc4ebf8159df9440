package redis

import (
	"context"
	"embed"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/redis/rueidis"

	"github.com/weir-limits/weir/server/internal/base/guard"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/meter/state"
)

//go:embed lua
var sources embed.FS

var (
	// A full Redis refuses only Admit. The other scripts are what empties it again.
	admitScript = join("#!lua\n", "workspace", "window", "period", "head", "record", "admit")
	amendScript = join("#!lua flags=allow-oom\n", "workspace", "window", "period", "head", "record", "amend")
	startScript = join("#!lua flags=allow-oom\n", "start")
)

// constants is what the scripts take from Go.
func constants() string {
	text := fmt.Sprintf("local RUNS_FIELD = '\\%d'\n", runsField[0])
	text += "local AMOUNTS = '<" + strings.Repeat("d", measures) + "BBB'\n"
	text += "local POSITIONS, RUN_FORMATS = '<" + strings.Repeat("I4", maxScopes) + "', {"
	for _, size := range runSizes[meter.WindowLabel : meter.BurstLabel+1] {
		text += " '<c8" + strings.Repeat("d", size) + "',"
	}
	text += " }\n"
	for _, constant := range []struct {
		name  string
		value int64
	}{
		{"MAX_AMOUNT", meter.MaxAmount}, {"MAX_LEAD", int64(meter.MaxLead)}, {"SLICES", meter.Slices}, {"WAIT_NOTICE", meter.WaitNotice},
		{"WINDOW", int64(meter.WindowLabel)}, {"PERIOD", int64(meter.PeriodLabel)}, {"GAUGE", int64(meter.GaugeLabel)},
		{"COST", int64(meter.Cost)}, {"MEASURES", int64(measures)}, {"AMOUNTS_SIZE", int64(amountsSize)},
		{"NO_BASE", state.NoBase}, {"NEVER", never}, {"INDEXES", indexes}, {"SHARED_AT", sharedAt},
	} {
		text += "local " + constant.name + " = " + strconv.FormatInt(constant.value, 10) + "\n"
	}
	return text
}

func join(start string, names ...string) *rueidis.Lua {
	var source strings.Builder
	source.WriteString(start + constants())
	for _, name := range names {
		part, err := sources.ReadFile("lua/" + name + ".lua")
		if err != nil {
			panic(err)
		}
		source.Write(part)
	}
	return rueidis.NewLuaScript(source.String())
}

// run calls a script, again and again while its slot is being moved between shards.
func (m *Meter) run(ctx context.Context, script *rueidis.Lua, keys, args []string) (rueidis.RedisMessage, error) {
	for {
		reply, err := script.Exec(ctx, m.client, keys, args).ToMessage()
		if isScriptBug(err) {
			return reply, guard.Bug(fmt.Errorf("a script failed: %w", err))
		}
		if refusal, ok := rueidis.IsRedisErr(err); !ok || !refusal.IsTryAgain() {
			return reply, err
		}
		select {
		case <-ctx.Done():
			return reply, err
		case <-time.After(5 * time.Millisecond):
		}
	}
}
