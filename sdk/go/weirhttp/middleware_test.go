package weirhttp_test

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/weir-limits/weir/internal/exchange/replytest"
	weir "github.com/weir-limits/weir/sdk/go"
	"github.com/weir-limits/weir/sdk/go/internal/weirtest"
	"github.com/weir-limits/weir/sdk/go/weirhttp"
)

func TestMain(m *testing.M) { weirtest.Main(m) }

const (
	chat   = "/v1/chat/completions"
	roomy  = `{"limits": [{"type": "TOKEN", "unit": "DAY", "threshold": 100000}, {"type": "REQUEST", "unit": "DAY", "threshold": 100}, {"type": "CONCURRENT_REQUEST", "threshold": 1}]}`
	hello  = `{"model":"acme/chat","input":"Hello world","max_tokens":100,"max_output_tokens":100}`
	stream = `{"model":"acme/chat","input":"Hello world","max_tokens":100,"stream":true}`
)

type fixture struct {
	*weirtest.Workspace
	t      *testing.T
	faults *weirtest.Faults
	front  string
}

func serve(t *testing.T, policy, models string, next http.HandlerFunc) *fixture {
	w := weirtest.New(t, policy, models)
	faults := w.Faults()
	client, err := weir.New(weir.Config{URL: faults.URL, Token: w.Token, Timeout: 30 * time.Second, RetryFor: -1})
	if err != nil {
		t.Fatal(err)
	}
	front := httptest.NewServer(weirhttp.Middleware(client, weirhttp.Options{}, next))
	t.Cleanup(front.Close)
	return &fixture{Workspace: w, t: t, faults: faults, front: front.URL}
}

// request takes headers as names and values in turn.
func (f *fixture) request(method, path, body string, headers ...string) *http.Request {
	r, err := http.NewRequestWithContext(f.t.Context(), method, f.front+path, strings.NewReader(body))
	if err != nil {
		f.t.Fatal(err)
	}
	r.Header.Set("Authorization", "Bearer "+f.Key)
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	return r
}

type reply struct {
	status int
	header http.Header
	body   string
}

func (f *fixture) do(r *http.Request) reply {
	f.t.Helper()
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		f.t.Fatal(err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return reply{response.StatusCode, response.Header, string(body)}
}

func (f *fixture) post(path, body string, headers ...string) reply {
	f.t.Helper()
	return f.do(f.request("POST", path, body, headers...))
}

func (f *fixture) wantCharged(tokens int64) {
	f.t.Helper()
	if used := f.Used(); used["tpd"] != tokens || used["concurrency"] != 0 {
		f.t.Errorf("got %v, want %d tokens and no open slot", used, tokens)
	}
}

// wantChargedForLeaving allows for the hidden reasoning that is charged if the machine has paused.
func (f *fixture) wantChargedForLeaving(tokens int64, began time.Time) {
	f.t.Helper()
	weirtest.Eventually(f.t, "the slot is free", func() bool { return f.Used()["concurrency"] == 0 })
	most := tokens
	if time.Since(began) >= time.Second {
		most += 100
	}
	if got := f.Used()["tpd"]; got < tokens || got > most {
		f.t.Errorf("got %d tokens, want %d", got, tokens)
	}
}

func answer(status int, body string, hangUp bool) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		if strings.HasPrefix(body, "data:") {
			w.Header().Set("Content-Type", "text/event-stream; charset=utf-8")
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
		if hangUp {
			w.(http.Flusher).Flush()
			panic(http.ErrAbortHandler)
		}
	}
}

func TestRepliesPassUnchangedAndAreCharged(t *testing.T) {
	for _, r := range replytest.Replies {
		t.Run(r.Name, func(t *testing.T) {
			f := serve(t, roomy, "", answer(cmp.Or(r.Status, 200), r.Body, r.HangsUp))
			if got := f.post(cmp.Or(r.Path, chat), hello); got.body != r.Body || got.header.Get("X-RateLimit-Remaining-Requests") != "99" {
				t.Errorf("got %+v", got)
			}
			f.wantCharged(r.Tokens)
		})
	}
}

func TestUsageIsFoundAtTheEndOfAHugeReply(t *testing.T) {
	body := `{"data":[` + strings.Repeat("0.123456789,", 1<<19) + `0],"usage": {"prompt_tokens":77},"metadata":{"usage":"none"}}`
	f := serve(t, roomy, "", answer(200, body, false))
	if got := f.post("/v1/embeddings", hello); got.body != body {
		t.Errorf("got %d bytes of %d", len(got.body), len(body))
	}
	f.wantCharged(77)
}

func TestUsageIsAskedForAndShownOnlyToThoseWhoAsk(t *testing.T) {
	const plain = "data: {\"id\": 1, \"choices\": [{}]}\n\ndata: [DONE]\n\n"
	const full = "data: {\"id\": 1, \"choices\": [{}], \"usage\": null}\n\ndata: {\"choices\": [], \"usage\": {\"prompt_tokens\": 9}}\n\ndata: [DONE]\n\n"
	for options, want := range map[string]string{`null`: plain, `{"include_usage":false}`: plain, `{"include_usage":true}`: full} {
		f := serve(t, roomy, "", func(w http.ResponseWriter, r *http.Request) {
			if body, _ := io.ReadAll(r.Body); !strings.Contains(string(body), `"stream_options":{"include_usage":true}`) {
				t.Errorf("the handler got %s", body)
			}
			answer(200, full, false)(w, r)
		})
		if got := f.post(chat, `{"model":"acme/chat","stream":true,"stream_options":`+options+`}`); got.body != want {
			t.Errorf("%s: got %q", options, got.body)
		}
		f.wantCharged(9)
	}
}

func TestACustomerWhoLeavesAStreamPaysForWhatWasSent(t *testing.T) {
	for event, tokens := range map[string]int64{
		`{"choices":[{"text":" one two three"}]}`:                            5,
		`{"type":"message_start","message":{"usage":{"input_tokens":9000}}}`: 9000,
	} {
		f := serve(t, roomy, "", func(w http.ResponseWriter, r *http.Request) {
			answer(200, "data: "+event+"\n\n", false)(w, r)
			<-r.Context().Done()
		})
		began := time.Now()
		response, err := http.DefaultClient.Do(f.request("POST", chat, stream))
		if err != nil {
			t.Fatal(err)
		}
		// The handler is still running, so this line shows that the stream is not buffered.
		if line, _ := bufio.NewReader(response.Body).ReadString('\n'); !strings.Contains(line, event) {
			t.Errorf("got %q", line)
		}
		response.Body.Close()
		f.wantChargedForLeaving(tokens, began)
	}
}

func TestACustomerWhoLeavesBeforeTheReplyPaysForThePrompt(t *testing.T) {
	ctx, leave := context.WithCancel(t.Context())
	f := serve(t, roomy, "", func(w http.ResponseWriter, r *http.Request) {
		leave()
		<-r.Context().Done()
		w.WriteHeader(http.StatusBadGateway)
	})
	began := time.Now()
	if response, err := http.DefaultClient.Do(f.request("POST", chat, hello).WithContext(ctx)); err == nil {
		response.Body.Close()
		t.Fatal("the request was not cancelled")
	}
	f.wantChargedForLeaving(2, began)
}

func TestAStreamIsSettledBeforeItsLastEventArrives(t *testing.T) {
	f := serve(t, roomy, "", func(w http.ResponseWriter, r *http.Request) {
		answer(200, "data: {\"usage\":{\"prompt_tokens\":9}}\n\ndata: [DONE]\n\n", false)(w, r)
		<-r.Context().Done()
	})
	response, err := http.DefaultClient.Do(f.request("POST", chat, stream))
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if line, _ := bufio.NewReader(response.Body).ReadString('\n'); line != "data: [DONE]\n" {
		t.Errorf("got %q", line)
	}
	f.wantCharged(9)
}

func TestTheHandlerGetsTheGrantedModelAndNoKey(t *testing.T) {
	f := serve(t, `{"on_exceed": "FALLBACK", "fallback_chain": ["acme/small"]}`,
		`[{"slug": "acme/chat", "usage_limits": [{"type": "REQUEST", "unit": "DAY", "threshold": 1}]}, {"slug": "acme/small"}]`,
		func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Authorization")+r.Header.Get("X-Api-Key") != "" || r.Header.Get("Accept-Encoding") != "identity" {
				t.Errorf("the handler got %v", r.Header)
			}
			_, _ = io.Copy(w, r.Body)
		})
	for i, headers := range [][]string{{"Authorization", "Api-Key " + f.Key}, {"Authorization", "", "X-Api-Key", f.Key}} {
		want := strings.Replace(hello, "acme/chat", []string{"acme/chat", "acme/small"}[i], 1)
		if got := f.post(chat, hello, headers...); got.body != want {
			t.Errorf("got %+v, want %s", got, want)
		}
	}
}

func TestTheCustomerCannotReuseAReservationOrChooseAnAddress(t *testing.T) {
	f := serve(t, `{"ip_limits": [{"type": "REQUEST", "unit": "MINUTE", "threshold": 1}]}`, "", answer(200, "{}", false))
	const body = `{"model":"acme/chat","request_id":"same","read_only":true,"dry_run":true,"client_ip":"192.0.2.1"}`
	first := f.post(chat, body, "X-Request-Id", "same", "Idempotency-Key", "same", "X-Forwarded-For", "192.0.2.1")
	second := f.post(chat, body, "X-Request-Id", "same", "Idempotency-Key", "same", "X-Forwarded-For", "192.0.2.2")
	if first.status != 200 || second.status != 429 || second.header.Get("Retry-After") == "" || !strings.Contains(second.body, "127.0.0.1") {
		t.Errorf("got %+v, then %+v", first, second)
	}
}

func TestRefusalsReachNoHandler(t *testing.T) {
	f := serve(t, roomy, "", func(_ http.ResponseWriter, r *http.Request) { t.Errorf("%s got through", r.URL) })
	unsized := f.request("POST", chat, strings.Repeat(" ", 32<<20)+"{")
	unsized.ContentLength = -1
	for _, c := range []struct {
		request *http.Request
		status  int
		code    string
	}{
		{f.request("POST", "/v1/images/generations", hello), 404, "unmetered_path"},
		{f.request("POST", chat+"/../../batches", hello), 404, "unmetered_path"},
		{f.request("POST", "/v1/chat%2Fcompletions", hello), 404, "unmetered_path"},
		{f.request("GET", "/v1/responses/resp_1", ""), 404, "unmetered_path"},
		{f.request("GET", chat, ""), 405, "method_not_allowed"},
		{f.request("GET", "/v1/models/other", ""), 404, "model_not_found"},
		{f.request("POST", chat, hello, "Authorization", ""), 401, "invalid_api_key"},
		{f.request("POST", chat, hello, "Authorization", "Bearer \xff"), 401, "invalid_api_key"},
		{f.request("POST", chat, hello, "Authorization", "Bearer "+f.Token), 401, "invalid_api_key"},
		{f.request("GET", "/v1/models", "", "Authorization", "Bearer unknown"), 401, "invalid_api_key"},
		// A large body from a stranger is not even parsed.
		{f.request("POST", chat, strings.Repeat("x", 300<<10), "Authorization", "Bearer unknown"), 401, "invalid_api_key"},
		{f.request("POST", chat, hello, "Content-Encoding", "gzip"), 415, "unsupported_encoding"},
		{unsized, 413, "request_too_large"},
		{f.request("POST", chat, `{"model":"other"}`), 403, "model_not_allowed"},
		{f.request("POST", chat, `{"model":"acme/chat","user":"a\nb"}`), 400, "invalid_argument"},
		{f.request("POST", chat, `{"model":"acme/chat","max_tokens":100001}`), 429, "request_too_large"},
	} {
		got := f.do(c.request)
		var body struct{ Error struct{ Code string } }
		if err := json.Unmarshal([]byte(got.body), &body); err != nil || got.status != c.status || body.Error.Code != c.code {
			t.Errorf("%s: got %+v, want %d %s", c.request.URL, got, c.status, c.code)
		}
	}
	f.wantCharged(0)
	f.faults.Set("down")
	if got := f.post(chat, hello); got.status != http.StatusServiceUnavailable {
		t.Errorf("in an outage: got %+v", got)
	}
}

func TestErrorsOnAnthropicsRouteHaveItsEnvelope(t *testing.T) {
	f := serve(t, `{"limits": [{"type": "REQUEST", "unit": "DAY", "threshold": 1}]}`, "", answer(200, "{}", false))
	f.post("/v1/messages", hello)
	for request, want := range map[string]string{hello: "rate_limit_error", "{}": "invalid_request_error"} {
		var body struct {
			Type  string
			Error struct{ Type, Message string }
		}
		got := f.post("/v1/messages", request)
		if err := json.Unmarshal([]byte(got.body), &body); err != nil || body.Type != "error" || body.Error.Type != want || body.Error.Message == "" {
			t.Errorf("got %+v, want %s", got, want)
		}
	}
}
