package main

import (
	"context"
	"errors"
	"time"
)

// trial is what a scenario does with an installation.
type trial struct {
	setup
	decide way
	// settles says that every admission must be in the ledger after a run.
	settles bool
	// moreReplicas is the number beyond the first.
	moreReplicas int
	// beside, if set, starts other work that goes on during the run.
	beside func(context.Context, *weirRun) (sideWork, error)
}

// sideWork is work that goes on beside the load.
type sideWork interface {
	// verify is called when the load has ended, and fails unless the work was done.
	verify(ctx context.Context, told *tally) error
	stop()
}

// weirRun is one run of a trial.
type weirRun struct {
	*installation
	trial    trial
	replicas []*replica
	side     sideWork
	// before is what the counters held when the run began, and opening what it took before its load.
	began           time.Time
	before, opening tally
	// held is the number of reservations that were open at its end.
	held int64
}

func (l *lab) weir(tr trial) starter {
	return func(ctx context.Context, profile string) (*target, error) {
		in, err := l.installation(ctx, tr.setup)
		if err != nil {
			return nil, err
		}
		r := &weirRun{installation: in, trial: tr}
		if err := r.prepare(ctx, profile); err != nil {
			return nil, errors.Join(err, r.finish(&figures{}))
		}
		t := &target{redis: in.redis, profiled: profile != "", verify: r.verify, finish: r.finish,
			decide: func(ctx context.Context, calls []call, into *tally) error {
				// The input's size is random, so every replica sees every key.
				return tr.decide(ctx, in, r.replicas[int(calls[0].input)%len(r.replicas)], calls[0], into)
			}}
		for _, replica := range r.replicas {
			t.servers = append(t.servers, replica.pid())
		}
		return t, nil
	}
}

func (r *weirRun) prepare(ctx context.Context, profile string) (err error) {
	for i := range 1 + r.trial.moreReplicas {
		flags := []string{"--webhook-allow", "127.0.0.1/32"}
		if i == 0 && profile != "" {
			flags = append(flags, "--cpu-profile", profile)
		}
		replica, err := r.serve(r.name, flags...)
		if err != nil {
			return err
		}
		r.replicas = append(r.replicas, replica)
		if err := r.prime(ctx, replica); err != nil {
			return err
		}
	}
	if err := r.crowd(ctx, r.replicas[0]); err != nil {
		return err
	}
	if r.before, err = r.counters(ctx); err != nil {
		return err
	}
	r.began = time.Now()
	if err := r.spendTightKeys(ctx); err != nil || r.trial.beside == nil {
		return err
	}
	r.side, err = r.trial.beside(ctx, r)
	return err
}

// spendTightKeys takes the one request of each key that is to be denied from then on.
func (r *weirRun) spendTightKeys(ctx context.Context) error {
	for key := range r.keys {
		if c := (population{r.keys, baseEndUsers}).call(key); r.policy.denies(key) {
			if _, err := r.replicas[0].sdk.Admit(ctx, r.request(c)); err != nil {
				return err
			}
			r.opening.reserved(c)
		}
	}
	return nil
}

func (r *weirRun) finish(into *figures) (err error) {
	ctx := context.Background()
	if r.side != nil {
		r.side.stop()
	}
	for _, replica := range r.replicas {
		err = errors.Join(err, replica.close())
	}
	if r.redis != nil {
		// With the servers gone, their connections' buffers are not counted.
		_, bytes, usageErr := r.redis.usage(ctx)
		err, bytes = errors.Join(err, usageErr), bytes-r.emptyRedis
		into[bytesPerScope] = bytes / float64(population{r.keys, baseEndUsers}.scopeCount())
		into[bytesPerReservation] = bytes / float64(max(1, r.held))
	}
	return errors.Join(err, r.discardCopy(ctx))
}
