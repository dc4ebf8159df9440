package weir_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"sync"
	"testing"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/sdk/go/internal/weirtest"
)

type sharedFile struct {
	Scenarios []struct {
		Name                  string
		Policy, Models, Price json.RawMessage
		Client                struct {
			Token    string
			FailOpen bool `json:"fail_open"`
		}
		Steps []step
	}
	Webhooks []struct {
		Name, Secret, Body, Signature string
		Valid                         bool
	}
}

type step struct {
	Do, Mode            string
	Request             stepRequest
	Requests            []stepRequest
	Times, Ms, From, To int
	WaitSeconds         int `json:"wait_seconds"`
	LeaseSeconds        int `json:"lease_seconds"`
	Usage               *weir.Usage
	Replies             []json.RawMessage
	CostUSD             string `json:"cost_usd"`
	Model               string
	NothingUsed         bool `json:"nothing_used"`
	Fail                bool
	Inside              []step
	Expect              map[string]any
}

type stepRequest struct {
	APIKey            string `json:"api_key"`
	Model             string
	InputTokens       int64  `json:"input_tokens"`
	MaxOutputTokens   int64  `json:"max_output_tokens"`
	CachedInputTokens int64  `json:"cached_input_tokens"`
	ServiceTier       string `json:"service_tier"`
	EndUser           string `json:"end_user"`
	LeaseSeconds      int    `json:"lease_seconds"`
	FitOutput         bool   `json:"fit_output"`
	Choices           int64
	Extras            *weirv1.Extras
}

func readShared(t *testing.T) (file sharedFile) {
	data, err := os.ReadFile("../scenarios.json")
	must(t, err)
	must(t, json.Unmarshal(data, &file))
	if len(file.Scenarios) == 0 || len(file.Webhooks) == 0 {
		t.Fatal("scenarios.json lacks a section")
	}
	return file
}

func TestSharedScenarios(t *testing.T) {
	t.Parallel()
	// The scenarios mostly wait, so all run at once, whatever the number of cores.
	var all sync.WaitGroup
	defer all.Wait()
	for _, scenario := range readShared(t).Scenarios {
		for _, unbatched := range []bool{false, true} {
			all.Go(func() {
				t.Run(fmt.Sprintf("%s/unbatched=%v", scenario.Name, unbatched), func(t *testing.T) {
					w := weirtest.New(t, string(scenario.Policy), string(scenario.Models))
					if scenario.Price != nil {
						w.Call("PUT", "/v1/gateway/models/acme/chat", `{"price": `+string(scenario.Price)+`}`, new(any))
					}
					p := &player{t: t, workspace: w, faults: w.Faults()}
					p.client = newClient(t, weir.Config{
						URL: p.faults.URL, Token: cmp.Or(scenario.Client.Token, w.Token),
						FailOpen: scenario.Client.FailOpen, DisableBatching: unbatched,
					})
					p.play(scenario.Steps)
				})
			})
		}
	}
}

type player struct {
	t           *testing.T
	workspace   *weirtest.Workspace
	faults      *weirtest.Faults
	client      *weir.Client
	reservation string
	// guarded is the guard whose inside steps are running.
	guarded *weir.Guard
}

func (p *player) play(steps []step) {
	for i, s := range steps {
		// A trip through JSON gives the result the same types as the expectation.
		var got result
		data, err := json.Marshal(p.run(s))
		must(p.t, err)
		must(p.t, json.Unmarshal(data, &got))
		for name, want := range s.Expect {
			if !reflect.DeepEqual(got[name], want) {
				p.t.Fatalf("step %d (%s): want %s = %v, got %s", i, s.Do, name, want, data)
			}
		}
	}
}

func (p *player) run(s step) any {
	ctx := p.t.Context()
	switch s.Do {
	case "admit":
		request := p.request(s.Request)
		request.Wait = time.Duration(s.WaitSeconds) * time.Second
		admission, err := p.client.Admit(ctx, request)
		if err == nil {
			p.reservation = admission.Reservation
		}
		return outcome(admission, err)
	case "settle":
		settled, err := p.client.SettleWith(ctx, p.reservation, *s.Usage, weir.SettleOptions{CostUSD: s.CostUSD, Model: s.Model})
		if err != nil {
			return outcome(weir.Admission{}, err)
		}
		return result{"outcome": "settled", "tokens": settled.Tokens, "cost_usd": settled.CostUsd, "duplicate": settled.Duplicate}
	case "renew":
		if _, err := p.client.Renew(ctx, p.reservation, time.Duration(s.LeaseSeconds)*time.Second); err != nil {
			return outcome(weir.Admission{}, err)
		}
		return result{"outcome": "renewed"}
	case "grow":
		r := s.Request
		grown, err := p.client.RenewWith(ctx, p.reservation, weir.RenewOptions{InputTokens: r.InputTokens, MaxOutputTokens: r.MaxOutputTokens, FitOutput: r.FitOutput})
		if err != nil {
			return outcome(weir.Admission{}, err)
		}
		return result{"outcome": "grown", "max_output_tokens": grown.MaxOutputTokens}
	case "guard":
		got := outcome(p.guard(s))
		if got["outcome"] == "allowed" {
			got["output_cap"] = p.guarded.OutputCap()
		}
		return got
	case "stream":
		return p.stream(s)
	case "parallel":
		return p.parallel(s)
	case "counters":
		return p.workspace.Used()
	case "fault":
		p.faults.Set(s.Mode)
	case "close":
		must(p.t, p.client.Close(ctx))
	case "sleep":
		time.Sleep(time.Duration(s.Ms) * time.Millisecond)
	default:
		p.t.Fatalf("unknown step %q", s.Do)
	}
	return nil
}

func (p *player) request(r stepRequest) weir.Request {
	return weir.Request{
		APIKey: cmp.Or(r.APIKey, p.workspace.Key), Model: cmp.Or(r.Model, "acme/chat"), EndUser: r.EndUser,
		InputTokens: r.InputTokens, MaxOutputTokens: r.MaxOutputTokens, Lease: time.Duration(r.LeaseSeconds) * time.Second,
		CachedInputTokens: r.CachedInputTokens, ServiceTier: r.ServiceTier, FitOutput: r.FitOutput, Choices: r.Choices, Extras: r.Extras,
	}
}

func (p *player) guard(s step) (_ weir.Admission, err error) {
	guard, err := p.client.Guard(p.t.Context(), p.request(s.Request))
	if err != nil {
		return weir.Admission{}, err
	}
	defer guard.Done(&err)
	p.reservation, p.guarded = guard.Reservation, guard
	p.play(s.Inside)
	for _, reply := range s.Replies {
		guard.Observe(reply)
	}
	guard.CostUSD, guard.ServedModel = s.CostUSD, s.Model
	if s.Usage != nil {
		guard.Report(*s.Usage)
	}
	if s.NothingUsed {
		guard.NothingUsed()
	}
	if s.Fail {
		return weir.Admission{}, errModel
	}
	return guard.Admission, nil
}

func (p *player) stream(s step) result {
	for count := s.From; count <= s.To; count++ {
		if err := p.guarded.Streamed(int64(count)); err != nil {
			got := outcome(weir.Admission{}, err)
			got["stopped_at"] = count
			return got
		}
	}
	return result{"outcome": "streamed"}
}

func (p *player) parallel(s step) map[string]int {
	counts := map[string]int{"allowed": 0, "denied": 0, "rejected": 0}
	var mu sync.Mutex
	var calls sync.WaitGroup
	for i := range s.Times * len(s.Requests) {
		calls.Go(func() {
			got := outcome(p.client.Admit(p.t.Context(), p.request(s.Requests[i%len(s.Requests)])))
			mu.Lock()
			defer mu.Unlock()
			counts[got["outcome"].(string)]++
		})
	}
	calls.Wait()
	return counts
}

func TestWebhookSignatures(t *testing.T) {
	for _, v := range readShared(t).Webhooks {
		if got := weir.VerifyWebhook(v.Secret, []byte(v.Body), v.Signature); got != v.Valid {
			t.Errorf("%s: got %v", v.Name, got)
		}
	}
}
