package oracle

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
)

// The steps that are not calls.
const (
	setClock    = "clock"
	restart     = "restart"    // The servers restart, and Redis keeps its data.
	flushRedis  = "flush"      // Redis is emptied under running servers.
	coldStart   = "cold-start" // The servers and Redis restart, and Redis comes back empty.
	checkLedger = "ledger"     // The ledger is compared, once ended leases have reached it.
)

// A step is one line of a history: an event, or calls that are made at the same time.
type step struct {
	event string
	// at is where setClock moves the clock, in Unix milliseconds.
	at    int64
	calls []call
}

// A call is one RPC. In place of the ids and secrets that a server makes up, its request has the
// names of the calls that made them: "g1" for a group, "k2" and "k2.secret" for a key, "r3" for a
// reservation, "r4.0" for the first one of a batch, and "t5" for a grant.
type call struct {
	replica int
	name    string
	request proto.Message
}

func (c call) method() protoreflect.MethodDescriptor {
	return methods[strings.TrimSuffix(string(proto.MessageName(c.request).Name()), "Request")]
}

type history []step

const (
	replicaNames = "AB"
	timeLayout   = "2006-01-02T15:04:05.000Z07:00"
	together     = " && "
)

func timeText(millis int64) string { return time.UnixMilli(millis).UTC().Format(timeLayout) }

func messageText(m proto.Message) string {
	var compact bytes.Buffer
	_ = json.Compact(&compact, []byte(protojson.MarshalOptions{UseProtoNames: true}.Format(m)))
	return compact.String()
}

func (s step) String() string {
	if s.event == setClock {
		return setClock + " " + timeText(s.at)
	}
	var calls []string
	for _, c := range s.calls {
		calls = append(calls, fmt.Sprintf("%c %s %s %s", replicaNames[c.replica], c.name, c.method().Name(), messageText(c.request)))
	}
	return s.event + strings.Join(calls, together)
}

func (h history) String() string {
	var text strings.Builder
	for _, s := range h {
		fmt.Fprintln(&text, s)
	}
	return text.String()
}

// parseHistory reads what String wrote. It skips empty lines and those that start with #.
func parseHistory(text string) (h history, _ error) {
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		s, err := parseStep(line)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		h = append(h, s)
	}
	return h, nil
}

func parseStep(line string) (s step, _ error) {
	if slices.Contains([]string{restart, flushRedis, coldStart, checkLedger}, line) {
		return step{event: line}, nil
	}
	if text, ok := strings.CutPrefix(line, setClock+" "); ok {
		at, err := time.Parse(time.RFC3339, text)
		return step{event: setClock, at: at.UnixMilli()}, err
	}
	for text := range strings.SplitSeq(line, together) {
		words := strings.SplitN(text, " ", 4)
		if len(words) < 4 || len(words[0]) != 1 || !strings.Contains(replicaNames, words[0]) || methods[words[2]] == nil {
			return s, fmt.Errorf("%q is not an event, or a replica, a name, a method and a request", text)
		}
		c := call{strings.Index(replicaNames, words[0]), words[1], newMessage(methods[words[2]].Input())}
		if err := protojson.Unmarshal([]byte(words[3]), c.request); err != nil {
			return s, err
		}
		s.calls = append(s.calls, c)
	}
	return s, nil
}

func newMessage(descriptor protoreflect.MessageDescriptor) proto.Message {
	kind, err := protoregistry.GlobalTypes.FindMessageByName(descriptor.FullName())
	if err != nil {
		panic(err)
	}
	return kind.New().Interface()
}

func FuzzParseHistory(f *testing.F) {
	f.Add("# A note.\nclock 2026-03-08T04:59:59.999Z\nflush\n" + `A r1 Admit {"api_key":"k1.secret"} && B r2 Renew {}`)
	f.Fuzz(func(t *testing.T, text string) {
		h, err := parseHistory(text)
		if err != nil && !strings.HasPrefix(err.Error(), "line ") {
			t.Errorf("%q names no line", err)
		}
		if lines := strings.Count(h.String(), "\n"); lines != len(h) {
			t.Errorf("%d steps are printed as %d lines", len(h), lines)
		}
	})
}
