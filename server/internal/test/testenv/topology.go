package testenv

import (
	"context"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"
)

// Command runs a command on a Redis server that needs no password, and returns its reply as text.
func (s *Server) Command(words ...string) string {
	s.t.Helper()
	client, err := rueidis.NewClient(rueidis.ClientOption{
		InitAddress: []string{s.Addr()}, ForceSingleClient: true, DisableCache: true, PipelineMultiplex: -1,
		Dialer: net.Dialer{Timeout: patience}, ConnWriteTimeout: patience,
	})
	must(s.t, err)
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	reply, err := client.Do(ctx, client.B().Arbitrary(words[0]).Args(words[1:]...).Build()).ToMessage()
	if err != nil && !rueidis.IsRedisNil(err) {
		s.t.Fatalf("testenv: %s: %v", strings.Join(words, " "), err)
	}
	return textOf(reply)
}

// textOf puts each item of a list on a line.
func textOf(reply rueidis.RedisMessage) string {
	switch {
	case reply.IsArray():
		items, _ := reply.ToArray()
		lines := make([]string, len(items))
		for i, item := range items {
			lines[i] = textOf(item)
		}
		return strings.Join(lines, "\n")
	case reply.IsInt64():
		number, _ := reply.ToInt64()
		return strconv.FormatInt(number, 10)
	}
	// INFO gives a verbatim string, which IsString does not count.
	if text, err := reply.ToString(); err == nil {
		return text
	}
	return reply.String()
}

// await repeats a command until its reply holds some text.
func (s *Server) await(text string, words ...string) {
	s.t.Helper()
	for deadline := time.Now().Add(patience); !strings.Contains(s.Command(words...), text); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("testenv: %s never gave %q:\n%s", strings.Join(words, " "), text, s.Log())
		}
	}
}

// Port returns the server's port.
func (s *Server) Port() string { return strconv.Itoa(s.p.port) }

// Cluster is a Redis Cluster of three primaries.
type Cluster struct {
	Nodes []*Server
	// moved has the owners of the slots that have been moved.
	moved map[string]int
}

const slotsPerNode = 5462

// StartCluster starts a cluster and waits until it serves every slot.
func StartCluster(t testing.TB) *Cluster {
	t.Helper()
	c := &Cluster{moved: map[string]int{}}
	for i := range 3 {
		node := startNode(t)
		node.Command("CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(i+1))
		node.Command("CLUSTER", "ADDSLOTSRANGE", strconv.Itoa(i*slotsPerNode), strconv.Itoa(min((i+1)*slotsPerNode, 1<<14)-1))
		for _, other := range c.Nodes {
			node.Command("CLUSTER", "MEET", "127.0.0.1", other.Port())
		}
		c.Nodes = append(c.Nodes, node)
	}
	for _, node := range c.Nodes {
		node.await("cluster_state:ok", "CLUSTER", "INFO")
	}
	return c
}

func startNode(t testing.TB) *Server {
	return StartRedis(t, "--cluster-enabled", "yes", "--cluster-node-timeout", "60000", "--repl-diskless-sync-delay", "0")
}

// AddReplica gives a primary a replica, and waits until every node knows it and it has a copy.
func (c *Cluster) AddReplica(primary *Server) *Server {
	replica, id := startNode(primary.t), primary.Command("CLUSTER", "MYID")
	for _, node := range c.Nodes {
		replica.Command("CLUSTER", "MEET", "127.0.0.1", node.Port())
		node.await(replica.Command("CLUSTER", "MYID"), "CLUSTER", "NODES")
	}
	replica.await(id, "CLUSTER", "NODES")
	replica.Command("CLUSTER", "REPLICATE", id)
	replica.await("master_link_status:up", "INFO", "replication")
	return replica
}

// URL names every node.
func (c *Cluster) URL() string {
	return c.Nodes[0].URL() + "?addr=" + c.Nodes[1].Addr() + "&addr=" + c.Nodes[2].Addr()
}

func (c *Cluster) locate(key string) (slot string, owner int) {
	slot = c.Nodes[0].Command("CLUSTER", "KEYSLOT", key)
	if owner, ok := c.moved[slot]; ok {
		return slot, owner
	}
	number, _ := strconv.Atoi(slot)
	return slot, number / slotsPerNode
}

// Owner returns the node that holds a key.
func (c *Cluster) Owner(key string) *Server {
	_, owner := c.locate(key)
	return c.Nodes[owner]
}

// MoveSlot moves a key's slot to the next node, one key at a time, as a resharding does.
func (c *Cluster) MoveSlot(key string) {
	slot, owner := c.locate(key)
	next := (owner + 1) % len(c.Nodes)
	from, to := c.Nodes[owner], c.Nodes[next]
	id := to.Command("CLUSTER", "MYID")
	to.Command("CLUSTER", "SETSLOT", slot, "IMPORTING", from.Command("CLUSTER", "MYID"))
	from.Command("CLUSTER", "SETSLOT", slot, "MIGRATING", id)
	for {
		found := from.Command("CLUSTER", "GETKEYSINSLOT", slot, "1")
		if found == "" {
			break
		}
		from.Command("MIGRATE", "127.0.0.1", to.Port(), found, "0", "60000")
	}
	for _, node := range []*Server{to, from, c.Nodes[(next+1)%len(c.Nodes)]} {
		node.Command("CLUSTER", "SETSLOT", slot, "NODE", id)
	}
	c.moved[slot] = next
}

// Sentinel is a primary and its replica, watched by one Sentinel.
type Sentinel struct {
	Primary, Replica *Server
	watcher          *Server
}

const primaryName = "weir"

// StartSentinel starts the three servers, and waits until the replica could take over.
func StartSentinel(t testing.TB) *Sentinel {
	t.Helper()
	prompt := []string{"--repl-diskless-sync-delay", "0"}
	s := &Sentinel{Primary: StartRedis(t, prompt...), watcher: StartRedis(t, "--sentinel")}
	s.Replica = StartRedis(t, slices.Concat(prompt, []string{"--replicaof", "127.0.0.1", s.Primary.Port()})...)
	s.Replica.await("master_link_status:up", "INFO", "replication")
	s.watcher.Command("SENTINEL", "MONITOR", primaryName, "127.0.0.1", s.Primary.Port(), "1")
	s.watcher.await(s.Replica.Port(), "SENTINEL", "REPLICAS", primaryName)
	return s
}

// URL names the Sentinel and the primary's set.
func (s *Sentinel) URL() string { return s.watcher.URL() + "?master_set=" + primaryName }

// StallReplica keeps every later write from the replica, until FailOver.
func (s *Sentinel) StallReplica() {
	s.Replica.Freeze()
	s.Primary.Command("CLIENT", "KILL", "TYPE", "replica")
}

// FailOver kills the primary, and waits until Sentinel has noticed and promoted the replica.
func (s *Sentinel) FailOver() {
	s.Primary.Kill()
	s.Replica.Thaw()
	// Sentinel is hasty only now, so that a busy machine does not pass for a dead primary.
	s.watcher.Command("SENTINEL", "SET", primaryName, "down-after-milliseconds", "1500", "failover-timeout", "5000")
	s.watcher.await(s.Replica.Port(), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", primaryName)
	s.Primary, s.Replica = s.Replica, nil
}
