package chaos

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	. "github.com/weir-limits/weir/server/internal/test/servertest"
)

// neighbour returns the client and the key of another workspace.
func neighbour(r *replica) (*Client, string) {
	other := r.api.NewWorkspace("neighbour")
	return other, other.Key(other.Group())
}

func TestOneWorkspacesWaitersLeaveRoomForAnother(t *testing.T) {
	t.Parallel()
	const calls, share = 200, 30
	s := embedded(t, "--max-calls", "40")
	r := s.replicas[0]
	_, key := s.key(Policy(List(Slots(1)), M{"on_exceed": "QUEUE"}))
	other, otherKey := neighbour(r)
	held := r.reserve(key, 0, "holder")

	ctx, hangUp := context.WithCancel(context.Background())
	defer hangUp()
	for i := range share {
		go func() { _, _ = r.api.Try(ctx, "POST", admitPath, AdmitBody(key, 0)) }()
		r.awaitWaiters(i + 1)
	}
	for range calls - share {
		r.api.Admit(key, 0).Is(unavailable, "error.code", "overloaded")
	}
	other.Settle(other.Reserve(otherKey, 1), 1).Is(ok)
	hangUp()
	r.awaitWaiters(0)
	r.until(ok, settlePath, settleBody(held, 0))
}

func TestIdleAndSlowClientsDoNotKeepOthersOut(t *testing.T) {
	t.Parallel()
	const connections, most = 200, 20
	s := embedded(t, "--max-calls", "16")
	r := s.replicas[0]
	other, key := neighbour(r)
	head := "POST /v1/admit HTTP/1.1\r\nHost: weir\r\nContent-Length: 1000\r\n"
	for name, opening := range map[string]string{
		"silent":                  "",
		"half of the headers":     head,
		"half of a body":          head + "Authorization: Bearer " + Token + "\r\n\r\n{",
		"half of a refused body":  head + "\r\n{",
		"a call and then nothing": "GET /healthz HTTP/1.1\r\nHost: weir\r\n\r\n",
	} {
		var open atomic.Int64
		var conns []net.Conn
		for range connections {
			conn, err := net.Dial("tcp", r.Addr())
			must(t, err)
			conns = append(conns, conn)
			_, _ = io.WriteString(conn, opening)
			open.Add(1)
			go func() { _, _ = io.Copy(io.Discard, conn); open.Add(-1) }()
		}
		// The server's own timeouts would close them all in the end, so the wait is shorter than those.
		for deadline := time.Now().Add(9 * time.Second); open.Load() > most; time.Sleep(10 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("%s: %d connections are open", name, open.Load())
			}
		}
		(&replica{api: other}).until(ok, admitPath, AdmitBody(key, 0))
		if open.Load() == 0 && name == "half of a body" {
			t.Errorf("%s: the neighbour was served only once all of them had timed out", name)
		}
		for _, conn := range conns {
			_ = conn.Close()
		}
	}
}

func gzipped(t *testing.T, data []byte) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, err := w.Write(data)
	must(t, err)
	must(t, w.Close())
	return out.Bytes()
}

// nested wraps an encoded message in fields, from the inside out.
func nested(data []byte, fields ...protowire.Number) []byte {
	for _, field := range fields {
		data = protowire.AppendBytes(protowire.AppendTag(nil, field, protowire.BytesType), data)
	}
	return data
}

func TestInputsThatWouldSwellAreRefused(t *testing.T) {
	t.Parallel()
	s := embedded(t)
	r := s.replicas[0]
	_, key := s.key()
	empties := bytes.Repeat(nested(nil, 1), 2_000_000)
	deep := structpb.NewNullValue()
	for range 1000 {
		deep = structpb.NewListValue(&structpb.ListValue{Values: []*structpb.Value{deep}})
	}
	deepSettle, err := proto.Marshal(&weirv1.SettleRequest{Metadata: &structpb.Struct{Fields: map[string]*structpb.Value{"a": deep}}})
	must(t, err)
	bomb := gzipped(t, make([]byte, 20<<20))
	admit, err := proto.Marshal(&weirv1.AdmitRequest{ApiKey: key, Model: Model})
	must(t, err)

	const asProto, asJSON = "application/proto", "application/json"
	for _, c := range []struct {
		name, method, form string
		body               []byte
		encoding, want     string
	}{
		{"millions of admits", "BatchAdmit", asProto, empties, "", "at most 1000 items"},
		{"millions of settles, compressed", "BatchSettle", asProto, gzipped(t, empties), "gzip", "at most 1000 items"},
		{"a million admits in JSON", "BatchAdmit", asJSON, []byte(`{"requests":[` + strings.Repeat("{},", 1e6) + "{}]}"), "", "at most 500000 items"},
		{"millions of values in metadata", "BatchSettle", asProto, nested(empties, 6, 2, 1, 3, 1), "", "at most 500000 items"},
		{"deep metadata", "Settle", asProto, deepSettle, "", "nested too deeply"},
		{"deep metadata in JSON", "Settle", asJSON, []byte(`{"metadata":{"a":` + strings.Repeat("[", 5000) + strings.Repeat("]", 5000) + "}}"), "", "nested at most"},
		{"a small body that inflates", "Admit", asProto, bomb, "gzip", "resource_exhausted"},
		{"a body that is not gzip", "Admit", asProto, admit, "gzip", "invalid_argument"},
		{"a good compressed body", "Admit", asProto, gzipped(t, admit), "gzip", Model},
	} {
		reply := r.api.Do("POST", "/weir.v1.AdmissionService/"+c.method, string(c.body), "Content-Type", c.form, "Content-Encoding", c.encoding)
		if !strings.Contains(reply.Raw, c.want) {
			t.Errorf("%s: want %q in %d %.300s", c.name, c.want, reply.Status, reply.Raw)
		}
	}

	client := rpc.NewAdmissionServiceClient(signed{r.api.HTTP()}, r.URL(), connect.WithGRPCWeb(), connect.WithSendGzip())
	for length, want := range map[int]connect.Code{1 << 20: connect.CodeResourceExhausted, 1000: connect.CodeInvalidArgument} {
		if _, err := client.Admit(t.Context(), &weirv1.AdmitRequest{ApiKey: key, Model: strings.Repeat("m", length)}); connect.CodeOf(err) != want {
			t.Errorf("a compressed gRPC message of %d bytes: got %v, want %s", length, err, want)
		}
	}
}

type signed struct{ client *http.Client }

func (s signed) Do(r *http.Request) (*http.Response, error) {
	r.Header.Set("Authorization", "Bearer "+Token)
	return s.client.Do(r)
}

// The flood offers ten times the calls that the replica may hold, in batches, half of them of
// guessed keys. Times and memory are reported, and not asserted.
func TestAFloodIsRefusedAndANeighbourIsServed(t *testing.T) {
	t.Parallel()
	const batchSize, placesEach = 100, 8
	places, duration := 160, 500*time.Millisecond
	if longRun > 0 {
		places, duration = 2000, 15*time.Second
	}
	s := shared(t, "--max-calls", strconv.Itoa(places))
	r := s.replicas[0]
	_, key := s.key(Policy(List(RPM(1000))))
	other, otherKey := neighbour(r)

	h2c := &http.Transport{Protocols: new(http.Protocols), MaxConnsPerHost: 4}
	h2c.Protocols.SetUnencryptedHTTP2(true)
	defer h2c.CloseIdleConnections()
	client := rpc.NewAdmissionServiceClient(signed{&http.Client{Transport: h2c}}, r.URL())
	var served, refused atomic.Int64
	var stop atomic.Bool
	var flood sync.WaitGroup
	defer func() { stop.Store(true); flood.Wait() }()
	for i := range 10 * places / placesEach {
		request := &weirv1.AdmitRequest{ApiKey: key + strings.Repeat("x", i%2), Model: Model}
		batch := &weirv1.BatchAdmitRequest{Requests: slices.Repeat([]*weirv1.AdmitRequest{request}, batchSize)}
		flood.Go(func() {
			for !stop.Load() {
				if _, err := client.BatchAdmit(context.Background(), batch); err == nil {
					served.Add(1)
				} else if connect.CodeOf(err) == connect.CodeUnavailable && strings.Contains(err.Error(), "Too many calls") {
					refused.Add(1)
					time.Sleep(100 * time.Millisecond)
				} else {
					t.Errorf("a call of the flood: %v", err)
					return
				}
			}
		})
	}

	var times []time.Duration
	var late, peak int
	for start := time.Now(); time.Since(start) < duration || refused.Load() == 0 || served.Load() == 0 || len(times) == 0; time.Sleep(20 * time.Millisecond) {
		sent := time.Now()
		switch reply := other.Admit(otherKey, 1); {
		case reply.Status == ok:
			times = append(times, time.Since(sent))
		case reply.Text("error.code") == "unavailable":
			late++
		default:
			t.Fatalf("the neighbour got %s", reply.Raw)
		}
		if peak = max(peak, residentKiB(r)); time.Since(start) > patience {
			t.Fatalf("%d calls were served, %d refused, and %d of the neighbour's served", served.Load(), refused.Load(), len(times))
		}
	}
	slices.Sort(times)
	t.Logf("%d batches served and %d refused; the neighbour's %d calls took %s at the median and %s at most, and %d timed out; the replica held %d MiB at most",
		served.Load(), refused.Load(), len(times), times[len(times)/2], times[len(times)-1], late, peak>>10)
}

func residentKiB(r *replica) (size int) {
	text, _ := exec.Command("ps", "-o", "rss=", "-p", strconv.Itoa(r.PID())).Output()
	_, _ = fmt.Sscan(string(text), &size)
	return size
}
