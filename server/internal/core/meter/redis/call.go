package redis

import (
	"context"
	"encoding/binary"
	"errors"
	"sync"
	"unique"

	"github.com/redis/rueidis"
	"github.com/tinylib/msgp/msgp"

	"github.com/weir-limits/weir/server/internal/core/meter"
)

const (
	// A call is bounded so that Redis stays responsive, and Lua's unpack within its stack.
	maxOps    = 256
	maxFields = 2000
	// maxScopes is the most that one operation may have.
	maxScopes = 255
	// never is later than any time, and higher than any version.
	never = 1 << 52
)

// call is one call of a script, and then its reply.
//
// Its keys are the workspace's state, the bins that it names, and every index of leases. Its arguments
// are the names of its fields, bin by bin, and then three more: the scopes and the requests, whose
// bytes each script describes, and the job, a MessagePack map of everything else.
type call struct {
	*workspace
	job

	fields  []field
	byName  map[string]int
	byPlace []int
	binSize [bins]int
	// binNumber is the place of each bin among those that the call names, from 1.
	binNumber [bins]byte
	// scopes lists the fields that the script works on as scopes.
	scopes []int
	shapes map[unique.Handle[string]]int
	// opFields has the fields of each operation in turn.
	opFields []int

	scopeBytes, requestBytes, shapeBytes, commandBytes, spare []byte
	commands                                                  int

	reply
}

// job is what a call says of itself. The script does nothing unless version is new enough and the time
// lies between from and till.
type job struct {
	version, from, till int64
	requests            int
	// flags has the names of the job's fields that are true.
	flags []string
	// importing names the import that the call belongs to.
	importing string
	// otherKeys has any further keys that its commands name.
	otherKeys []string
	// ifStarted makes the call do nothing in a workspace that Redis knows nothing of.
	ifStarted bool
}

// field is a field of a bin.
type field struct {
	name string
	bin  int
	// place is its number in the script, from 1.
	place int

	// The rest is for a scope. worked says that the script works on it, and position where in the call.
	worked            bool
	position, givenAt int
	wire              *wireShape
	// runs is the field of its runs if the call names that, and family that of its family's. Both are from 1.
	runs, family int
	sums
	// corrections is the first of its corrections and the last, as places in a list from 1.
	corrections [2]int
}

var calls = sync.Pool{New: func() any {
	return &call{byName: map[string]int{}, shapes: map[unique.Handle[string]]int{}, reply: reply{runsRead: map[int]string{}}}
}}

func (w *workspace) newCall() *call {
	c := calls.Get().(*call)
	c.workspace, c.job = w, job{version: never, till: never, flags: c.flags[:0]}
	return c
}

func (c *call) free() {
	clear(c.byName)
	clear(c.shapes)
	clear(c.runsRead)
	clear(c.fields)
	c.fields, c.byPlace, c.scopes, c.opFields, c.binSize = c.fields[:0], c.byPlace[:0], c.scopes[:0], c.opFields[:0], [bins]int{}
	c.scopeBytes, c.requestBytes, c.shapeBytes, c.commandBytes, c.commands = c.scopeBytes[:0], c.requestBytes[:0], c.shapeBytes[:0], c.commandBytes[:0], 0
	c.stored, c.results, c.records, c.used, c.entries = nil, nil, c.records[:0], 0, c.entries[:0]
	calls.Put(c)
}

// field adds a field to be read, unless the call has it.
func (c *call) field(name string, bin int) int {
	f, known := c.byName[name]
	if !known {
		f, c.byName[name] = len(c.fields), len(c.fields)
		c.fields = append(c.fields, field{name: name, bin: bin})
		c.binSize[bin]++
	}
	return f
}

func (c *call) scopeField(name string) int {
	if f, known := c.byName[name]; known {
		return f
	}
	return c.field(name, binOfScope(name))
}

// addScopes adds the fields of an operation's scopes to opFields. It adds none, and reports false, if
// the operation must wait for another call: one call has one shape for each scope.
func (c *call) addScopes(scopes []meter.Scope) bool {
	start := len(c.opFields)
	for _, scope := range scopes {
		f, wire := c.scopeField(scope.Name), wireOf(scope.Shape)
		if known := c.fields[f].wire; known != nil && known != wire && (known.packed != wire.packed || known.numbers != wire.numbers) || start > 0 && len(c.fields) > maxFields {
			c.opFields = c.opFields[:start]
			return false
		}
		if c.fields[f].wire, c.opFields = wire, append(c.opFields, f); scope.Family != "" {
			family := c.field(runsField+scope.Family, binOfScope(scope.Family))
			c.fields[f].family = family + 1
		}
	}
	return true
}

// work makes a field one of the script's scopes, and returns it.
func (c *call) work(f int) *field {
	if !c.fields[f].worked {
		c.scopes, c.fields[f].worked = append(c.scopes, f), true
	}
	return &c.fields[f]
}

// seal gives each field its place. No field may be added after it.
func (c *call) seal() {
	var next [bins]int
	fields, named := 0, byte(0)
	for bin, size := range c.binSize {
		next[bin], fields, named = fields, fields+size, named+flag(size > 0)
		c.binNumber[bin] = named
	}
	c.byPlace = append(c.byPlace[:0], make([]int, len(c.fields))...)
	for f := range c.fields {
		bin := c.fields[f].bin
		c.byPlace[next[bin]], c.fields[f].place = f, next[bin]+1
		next[bin]++
	}
}

func append16(b []byte, value int) []byte { return binary.LittleEndian.AppendUint16(b, uint16(value)) }

// command adds a command for the script amend to run. Its key must be an index of leases, or the bin of
// one of the call's fields.
func (c *call) command(name, key string, args ...string) {
	c.commandBytes = msgp.AppendString(msgp.AppendString(msgp.AppendArrayHeader(c.commandBytes, uint32(2+len(args))), name), key)
	for _, arg := range args {
		c.commandBytes = msgp.AppendString(c.commandBytes, arg)
	}
	c.commands++
}

func (c *call) packJob() string {
	b, size := append(c.spare[:0], 0xde, 0, 0), uint16(0)
	put := func(name string) []byte { size++; return msgp.AppendString(b, name) }
	reading := c.source()
	if c.clock != nil {
		b = msgp.AppendInt64(put("time"), reading.UnixMilli())
	}
	b = msgp.AppendInt64(put("floor"), int64(c.floor.At(reading)))
	b = msgp.AppendInt64(put("version"), c.version)
	b = msgp.AppendInt64(put("from"), c.from)
	b = msgp.AppendInt64(put("till"), c.till)
	b = msgp.AppendInt(put("requests"), c.requests)
	b = append(msgp.AppendArrayHeader(put("shapes"), uint32(len(c.shapes))), c.shapeBytes...)
	b = append(msgp.AppendArrayHeader(put("commands"), uint32(c.commands)), c.commandBytes...)
	for _, name := range c.flags {
		b = msgp.AppendBool(put(name), true)
	}
	if c.job.importing != "" {
		b = msgp.AppendString(put("importing"), c.job.importing)
	}
	b = append(put("bins"), 0xdc, 0, 0)
	countAt := len(b) - 1
	for _, fields := range c.binSize {
		if fields > 0 {
			b = msgp.AppendInt(b, fields)
			b[countAt]++
		}
	}
	binary.BigEndian.PutUint16(b[1:], size)
	c.spare = b
	return string(b)
}

// send calls a script. It first starts the workspace, or releases ended leases, if the script asks.
func (c *call) send(ctx context.Context, script *rueidis.Lua) error {
	if len(c.byPlace) < len(c.fields) {
		c.seal()
	}
	keys, args := append(make([]string, 0, 1+min(bins, len(c.fields))+indexes), c.stateKey), make([]string, len(c.fields), len(c.fields)+3)
	for bin, size := range c.binSize {
		if size > 0 {
			keys = append(keys, c.binKeys[bin])
		}
	}
	for place, f := range c.byPlace {
		args[place] = c.fields[f].name
	}
	// The bytes are copied, because a call that timed out may still be waiting to be written.
	keys, args = append(append(keys, c.otherKeys...), c.indexKeys[:]...), append(args, string(c.scopeBytes), string(c.requestBytes))
	for {
		sent := c.Machine()
		message, err := c.run(ctx, script, keys, append(args, c.packJob()))
		if err == nil {
			err = c.receive(message)
		}
		switch {
		case err != nil:
			return err
		case c.status == missing && c.ifStarted, (c.status == missing || c.status == unready) && c.job.importing != "":
			return errNotStarted
		case c.status == missing || c.status == unready:
			// State that is far ahead of the clock is dropped only when a second reading agrees.
			c.flag("again")
			err = c.start(ctx)
		case c.status == leases:
			c.observe(sent, c.Instant)
			c.flag("released")
			err = c.releaseEnded(ctx)
		default:
			c.observe(sent, c.Instant)
			return nil
		}
		if err != nil {
			return err
		}
	}
}

var errNotStarted = errors.New("the workspace has not been started")
