package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/encoding/protowire"
)

// The peers' messages are written and read by field number. That needs none of their code, and
// costs the generator less than generated types would.

// rawCodec passes bytes through.
type rawCodec struct{}

func (rawCodec) Name() string                        { return "proto" }
func (rawCodec) Marshal(message any) ([]byte, error) { return message.([]byte), nil }

func (rawCodec) Unmarshal(data []byte, message any) error {
	*message.(*[]byte) = data
	return nil
}

var raw = grpc.ForceCodec(rawCodec{})

func appendBytes(b []byte, field protowire.Number, value []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(b, field, protowire.BytesType), value)
}

func appendNumber(b []byte, field protowire.Number, value int64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(b, field, protowire.VarintType), uint64(value))
}

// fields visits a message's numbers and nested messages.
func fields(message []byte, visit func(field protowire.Number, number int64, nested []byte)) {
	for len(message) > 0 {
		field, kind, size := protowire.ConsumeField(message)
		if size < 0 {
			return
		}
		value := message[protowire.SizeTag(field):size]
		if kind == protowire.BytesType {
			nested, _ := protowire.ConsumeBytes(value)
			visit(field, 0, nested)
		} else {
			number, _ := protowire.ConsumeVarint(value)
			visit(field, int64(number), nil)
		}
		message = message[size:]
	}
}

// check is one of the ten limits that a peer is asked about for each decision.
type check struct {
	name, scope []byte
	hits, limit int64
}

var checkNames = func() (names [][]byte) {
	for _, layer := range layers {
		names = append(names, []byte(layer+"_rpm"), []byte(layer+"_tpm"))
	}
	return names
}()

// protocol is how to ask a peer, and read its reply.
type protocol struct {
	method string
	start  []byte
	add    func(request []byte, c check) []byte
	// statuses is the field of the reply with an entry for each check. Its field 1 is ok when the
	// check passes, and its field 3 is what remains.
	statuses protowire.Number
	ok       int64
}

// peer is one run on a peer. Its scopes have names of their own, so that it starts from zero.
type peer struct {
	protocol
	conn *grpcConn
	run  []byte
}

// ask sends calls, and returns what remains of each check.
func (p *peer) ask(ctx context.Context, calls []call, into *tally) (remaining []int64, err error) {
	request, scope := append(make([]byte, 0, 400*len(calls)), p.start...), make([]byte, 0, 32)
	for _, c := range calls {
		for layer, number := range c.scopes() {
			scope = strconv.AppendInt(append(scope[:0], p.run...), int64(number), 10)
			request = p.add(p.add(request, check{checkNames[2*layer], scope, 1, rpm}), check{checkNames[2*layer+1], scope, c.tokens(), tpm})
		}
		into.reserved(c)
	}
	var reply []byte
	if err := p.conn.Invoke(ctx, p.method, request, &reply, raw); err != nil {
		return nil, err
	}
	remaining = make([]int64, 0, len(checkNames)*len(calls))
	fields(reply, func(field protowire.Number, _ int64, status []byte) {
		if field != p.statuses {
			return
		}
		var values [4]int64
		fields(status, func(field protowire.Number, number int64, _ []byte) { values[min(int(field), 4)%4] = number })
		if remaining = append(remaining, values[3]); values[1] != p.ok || values[3] == 0 {
			err = errors.New("a check was denied")
		}
	})
	if len(remaining) != cap(remaining) {
		err = fmt.Errorf("%d checks were answered, of %d", len(remaining), cap(remaining))
	}
	return remaining, err
}

// verify makes one more call, as the first end user, and reads the counters from its reply.
func (p *peer) verify(ctx context.Context, told *tally) error {
	remaining, err := p.ask(ctx, []call{{input: 1}}, told)
	if err != nil {
		return err
	}
	for layer, name := range layers {
		if counted := [...]int64{rpm - remaining[2*layer], tpm - remaining[2*layer+1]}; counted != [2]int64(told[layer][:]) {
			return fmt.Errorf("the %s's rpm and tpm hold %v, and the callers were told %v", name, counted, told[layer][:2])
		}
	}
	return nil
}

func startPeer(address string, speaks protocol) (*target, error) {
	pid, err := listener(address)
	if err != nil {
		return nil, err
	}
	p := &peer{protocol: speaks, run: fmt.Appendf(nil, "%x-", time.Now().UnixMilli()%(1<<28))}
	p.conn, err = dialGRPC(address)
	return &target{servers: []int32{pid}, verify: p.verify, finish: func(*figures) error { return p.conn.Close() },
		decide: func(ctx context.Context, calls []call, into *tally) error {
			_, err := p.ask(ctx, calls, into)
			return err
		}}, err
}

var envoyProtocol = protocol{
	method: "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit", start: appendBytes(nil, 1, []byte("bench")), statuses: 2, ok: 1,
	add: func(request []byte, c check) []byte {
		var entry, hits, descriptor [64]byte
		pair := appendBytes(appendBytes(entry[:0], 1, c.name), 2, c.scope)
		return appendBytes(request, 2, appendBytes(appendBytes(descriptor[:0], 1, pair), 3, appendNumber(hits[:0], 1, c.hits)))
	},
}

// envoy starts a run that lasts for some time. Its windows reset on the minute, so the run waits
// until it fits in one.
func envoy(address, redisAddress string, lasts time.Duration) starter {
	return func(ctx context.Context, _ string) (*target, error) {
		t, err := startPeer(address, envoyProtocol)
		if err != nil {
			return nil, err
		}
		hangUp := t.finish
		if t.redis, err = dialRedis(redisAddress); err != nil {
			return nil, errors.Join(err, hangUp(nil))
		}
		t.finish = func(*figures) error { t.redis.Close(); return hangUp(nil) }
		if left := time.Until(time.Now().Truncate(time.Minute).Add(time.Minute)); left < lasts+2*time.Second {
			sleep(ctx, left)
		}
		return t, nil
	}
}

var gubernatorProtocol = protocol{
	method: "/pb.gubernator.V1/GetRateLimits", statuses: 1, ok: 0,
	add: func(request []byte, c check) []byte {
		var room [96]byte
		item := appendBytes(appendBytes(room[:0], 1, c.name), 2, c.scope)
		return appendBytes(request, 1, appendNumber(appendNumber(appendNumber(item, 3, c.hits), 4, c.limit), 5, time.Minute.Milliseconds()))
	},
}

func gubernator(address string) starter {
	return func(context.Context, string) (*target, error) { return startPeer(address, gubernatorProtocol) }
}
