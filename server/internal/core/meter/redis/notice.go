package redis

import (
	"context"
	"time"

	"github.com/redis/rueidis"
	"github.com/tinylib/msgp/msgp"
)

// OnFreed implements meter.Meter. Notices arrive while Listen runs.
func (m *Meter) OnFreed(notify func(workspace, scope string)) { m.notify.Store(&notify) }

// channel is not the one of format 1, "freed", so that the subscribers there are the replicas of that
// format.
func (m *Meter) channel() string { return m.prefix + "room" }

// announce tells every replica that the call's scopes may have room. A notice is the workspace's id and
// then their names.
func (c *call) announce(ctx context.Context) {
	notice := msgp.AppendString(nil, c.id)
	for _, f := range c.scopes {
		notice = msgp.AppendString(notice, c.fields[f].name)
	}
	c.client.Do(ctx, c.client.B().Publish().Channel(c.channel()).Message(string(notice)).Build())
}

// Listen passes on notices of freed room until ctx ends, and subscribes again after any failure.
func (m *Meter) Listen(ctx context.Context) {
	for ctx.Err() == nil {
		_ = m.client.Receive(ctx, m.client.B().Subscribe().Channel(m.channel()).Build(), m.relay)
		select {
		case <-ctx.Done():
		case <-time.After(200 * time.Millisecond):
		}
	}
}

func (m *Meter) relay(message rueidis.PubSubMessage) {
	notify := m.notify.Load()
	workspace, rest, err := msgp.ReadStringBytes([]byte(message.Message))
	for notify != nil && err == nil && len(rest) > 0 {
		var scope string
		if scope, rest, err = msgp.ReadStringBytes(rest); err == nil {
			(*notify)(workspace, scope)
		}
	}
}
