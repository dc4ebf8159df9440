package server

import (
	"context"
	"fmt"
	"time"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/meter"
)

const (
	lookEvery = 500 * time.Millisecond
	// quietFor is how long no older replica must have been seen. It outlasts the time that one takes to
	// find a new primary of Redis, and to subscribe again.
	quietFor = 6 * time.Second
	// takeOverAfter is how long a replica leaves the resetting of quotas to the one that completed the
	// upgrade, which may have died.
	takeOverAfter = 10 * time.Second
)

// upgrade brings an installation of an older format to this release's: at once in embedded mode, and
// otherwise in the background, once the older replicas have gone.
func (s *Server) upgrade(ctx context.Context, directory *catalog.Catalog) error {
	u := &upgrader{Server: s, catalog: directory, said: map[string]bool{}, reset: map[string]bool{}}
	if s.config.Shared() {
		s.tasks = append(s.tasks, u.run)
		return nil
	}
	if !directory.Snapshot().Upgrading() {
		return nil
	}
	// No other server can be using the folder, and every start rebuilds the quotas.
	if _, err := directory.CompleteUpgrade(ctx, false); err != nil {
		return fmt.Errorf("completing the upgrade: %w", err)
	}
	u.sayComplete()
	return nil
}

// upgrader is one replica's part in an upgrade.
type upgrader struct {
	*Server
	catalog *catalog.Catalog
	// quietSince is when the checks began to find no older replica. It is zero if the last check found one, or
	// failed.
	quietSince time.Time
	// resetFrom is when this replica starts to reset quotas, and reset has the workspaces that it has done.
	resetFrom time.Time
	reset     map[string]bool
	// said has the messages that have been logged.
	said map[string]bool
}

func (u *upgrader) run(ctx context.Context) {
	ticker := time.NewTicker(lookEvery)
	defer ticker.Stop()
	for waited := false; ; waited = true {
		var err error
		if u.catalog.Snapshot().Upgrading() {
			err = u.completeIfAlone(ctx)
		}
		if u.catalog.Snapshot().Recounting() {
			err = u.resetQuotas(ctx)
		}
		if err != nil && ctx.Err() == nil {
			u.once(u.config.Log.Warn, "Cannot complete the upgrade for now", "error", err)
		}
		if now := u.catalog.Snapshot(); !now.Upgrading() && !now.Recounting() {
			if now.Err() == nil && (waited || len(u.reset) > 0) {
				u.sayComplete()
			}
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (u *upgrader) sayComplete() {
	u.config.Log.Info("The upgrade is complete", "format", catalog.Format)
}

func (u *upgrader) once(log func(string, ...any), message string, args ...any) {
	if !u.said[message] {
		u.said[message] = true
		log(message, args...)
	}
}

func (u *upgrader) completeIfAlone(ctx context.Context) error {
	if u.config.CompleteUpgrade != catalog.Format && !u.alone(ctx) {
		return nil
	}
	completed, err := u.catalog.CompleteUpgrade(ctx, true)
	if completed {
		u.resetFrom = time.Now()
	}
	return err
}

// alone looks for older replicas, and reports whether there has been none for long enough.
func (u *upgrader) alone(ctx context.Context) bool {
	const seen = "Replicas of the previous release are running; the upgrade completes when they have stopped"
	switch count, err := u.olderReplicas(ctx); {
	case ctx.Err() != nil:
	case err != nil:
		u.once(u.config.Log.Warn, "Cannot ask Redis for replicas of the previous release. If this lasts, stop them all and start one replica with the flag",
			"flag", fmt.Sprint("--complete-upgrade=", catalog.Format), "error", err)
	case count > 0 && u.config.OnOutage == "allow":
		u.once(u.config.Log.Warn, seen+". If they have --on-outage allow, they admit requests unchecked until then", "replicas", count)
	case count > 0:
		u.once(u.config.Log.Info, seen, "replicas", count)
	case u.quietSince.IsZero():
		u.quietSince = time.Now()
		return false
	default:
		return time.Since(u.quietSince) >= quietFor
	}
	u.quietSince = time.Time{}
	return false
}

// olderReplicas counts the replicas of format 1, which alone subscribe to this channel. A node of
// Redis knows only its own subscribers.
func (u *upgrader) olderReplicas(ctx context.Context) (count int64, _ error) {
	ctx, cancel := context.WithTimeout(ctx, max(u.config.RedisTimeout, time.Second))
	defer cancel()
	channel := "weir:" + u.installation.ID + ":freed"
	for address, node := range u.redis.Nodes() {
		subscribers, err := node.Do(ctx, node.B().PubsubNumsub().Channel(channel).Build()).AsIntMap()
		if err != nil {
			return 0, fmt.Errorf("PUBSUB NUMSUB on %s: %w", address, err)
		}
		count += subscribers[channel]
	}
	return count, nil
}

// resetQuotas has every workspace's quotas rebuilt from the ledger, since an older replica may have
// admitted requests unchecked. It also takes over the workspaces that have had no traffic.
func (u *upgrader) resetQuotas(ctx context.Context) (failure error) {
	if u.resetFrom.IsZero() {
		u.resetFrom = time.Now().Add(takeOverAfter)
	}
	if time.Now().Before(u.resetFrom) {
		return nil
	}
	for w := range u.catalog.Snapshot().Workspaces() {
		if u.reset[w.ID] {
			continue
		}
		call, cancel := context.WithTimeout(ctx, u.config.RedisTimeout)
		err := u.meter.Do(call, w.ID, []*meter.Op{{Verb: meter.Reset}})
		cancel()
		if u.reset[w.ID] = err == nil; err != nil {
			failure = fmt.Errorf("resetting the quotas of workspace %s: %w", w.ID, err)
		}
	}
	if failure != nil {
		return failure
	}
	return u.catalog.Recounted(ctx)
}
