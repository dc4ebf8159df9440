package admission

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"maps"
	"math/rand/v2"
	"net/netip"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/internal/bounds"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/meter"
	"github.com/weir-limits/weir/server/internal/core/money"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

const (
	defaultLease = 300
	maxLease     = 86_400
)

// checkAdmit checks a request's form, and returns whom it is for.
func checkAdmit(by *auth.Principal, request *weirv1.AdmitRequest) (subjects policy.Subjects, err error) {
	switch err := namingOf(request).check(by); {
	case err != nil:
		return subjects, err
	case request.Model == policy.AnyModel:
		return subjects, fault.Field("model", "must name one model")
	case !(request.GetMaxWaitSeconds() >= 0):
		return subjects, fault.Field("max_wait_seconds", "must not be negative")
	}
	subjects.EndUser = request.EndUser
	subjects.IP, err = AddressOf("client_ip", request.ClientIp)
	return subjects, fault.First(
		fault.RequiredText("model", request.Model),
		fault.Range("input_tokens", request.InputTokens, 0, policy.MaxTokens),
		fault.Range("max_output_tokens", request.GetMaxOutputTokens(), 0, policy.MaxTokens),
		checkPart("cached_input_tokens", request.CachedInputTokens, request.InputTokens, "must not exceed input_tokens, which includes it"),
		policy.CheckPriceName("service_tier", request.ServiceTier),
		fault.Range("choices", request.Choices, 0, bounds.MaxChoices),
		checkUseCounts("extras.uses", request.Extras.GetUses()),
		fault.Text("end_user", request.EndUser),
		err,
		fault.Text("request_id", request.RequestId),
		checkLease(request.LeaseSeconds))
}

func namingOf(request *weirv1.AdmitRequest) Naming {
	return Naming{request.GetApiKey(), request.GetGroup(), request.GetUserId()}
}

// AddressOf returns what a client address is counted as: itself, or for IPv6 its /64.
func AddressOf(param, text string) (string, error) {
	if text == "" {
		return "", nil
	}
	address, err := netip.ParseAddr(text)
	if network, networkErr := netip.ParsePrefix(text); err != nil && networkErr == nil && network.Bits() == 64 {
		address, err = network.Addr(), nil
	}
	if err != nil {
		return "", fault.Field(param, "must be an IPv4 or IPv6 address")
	}
	if address = address.Unmap(); address.Is4() {
		return address.String(), nil
	}
	return netip.PrefixFrom(address.WithZone(""), 64).Masked().String(), nil
}

func checkLease(seconds int64) error {
	if seconds == 0 {
		return nil
	}
	return fault.Range("lease_seconds", seconds, 1, maxLease)
}

func leaseMillis(seconds int64) int64 {
	if seconds == 0 {
		seconds = defaultLease
	}
	return seconds * 1000
}

// identify names a reservation. The same request id gives the same id to the same key, or without a key
// to the same group and user.
func (c *claim) identify(requestID string) (id meter.ID, nonce meter.Nonce) {
	binary.LittleEndian.PutUint64(nonce[:], rand.Uint64())
	if requestID == "" {
		binary.LittleEndian.PutUint64(id[:], rand.Uint64())
		binary.LittleEndian.PutUint32(id[8:], rand.Uint32())
		return id, nonce
	}
	var room [96]byte
	caller := appendText(room[:0], c.key)
	if c.key == "" {
		caller = appendText(appendText(caller, c.group), c.user)
	}
	sum := sha256.Sum256(append(caller, requestID...))
	return meter.ID(sum[:len(id)]), nonce
}

// checkUsage checks the counts that a Settle reports.
func checkUsage(usage *weirv1.Usage) (money.Tokens, error) {
	if usage == nil || usage.InputTokens == nil && usage.OutputTokens == nil {
		return money.Tokens{}, fault.Field("usage", "is required, with input_tokens or output_tokens; send explicit zeros if nothing was used")
	}
	t := tokensOf(usage)
	if err := checkTokens(t); err != nil {
		return t, fault.Under("usage", err)
	}
	return t, nil
}

// counted is a Usage, or one of its prompts.
type counted interface {
	GetInputTokens() int64
	GetOutputTokens() int64
	GetCachedInputTokens() int64
	GetCacheWriteTokens() int64
	GetCacheWrite_1HTokens() int64
	GetAudioInputTokens() int64
	GetAudioOutputTokens() int64
	GetReasoningTokens() int64
}

func tokensOf(c counted) money.Tokens {
	return money.Tokens{
		Input: c.GetInputTokens(), CachedInput: c.GetCachedInputTokens(), CacheWrite: c.GetCacheWriteTokens(),
		CacheWrite1h: c.GetCacheWrite_1HTokens(), AudioInput: c.GetAudioInputTokens(),
		Output: c.GetOutputTokens(), AudioOutput: c.GetAudioOutputTokens(), Reasoning: c.GetReasoningTokens(),
	}
}

// checkTokens checks that each count is in range, and that each part fits in its whole.
func checkTokens(t money.Tokens) error {
	return fault.First(
		fault.Range("input_tokens", t.Input, 0, policy.MaxTokens),
		fault.Range("output_tokens", t.Output, 0, policy.MaxTokens),
		checkPart("cached_input_tokens", t.CachedInput, t.Input, "must not exceed input_tokens, which includes it"),
		checkPart("cache_write_tokens", t.CacheWrite, t.Input-t.CachedInput, "plus cached_input_tokens must not exceed input_tokens, which includes both"),
		checkPart("cache_write_1h_tokens", t.CacheWrite1h, t.CacheWrite, "must not exceed cache_write_tokens, which includes it"),
		checkPart("audio_input_tokens", t.AudioInput, t.Input, "must not exceed input_tokens, which includes it"),
		checkPart("audio_output_tokens", t.AudioOutput, t.Output, "must not exceed output_tokens, which includes it"),
		checkPart("reasoning_tokens", t.Reasoning, t.Output-t.AudioOutput, "plus audio_output_tokens must not exceed output_tokens, which includes both"))
}

// checkPart checks a count that must fit in the room that a larger one leaves.
func checkPart(param string, count, room int64, complaint string) error {
	switch {
	case count < 0 || count > policy.MaxTokens:
		return fault.Range(param, count, 0, policy.MaxTokens)
	case count > room:
		return fault.Field(param, "%s", complaint)
	}
	return nil
}

func checkUseCounts(param string, uses map[string]int64) error {
	if len(uses) == 0 {
		return nil
	}
	names, err := policy.FeeNames(param, uses)
	for _, name := range names {
		err = fault.First(err, fault.Range(param+"."+name, uses[name], 0, policy.MaxTokens))
	}
	return err
}

// checkUses checks the uses that a Settle reports. It returns those above zero as a JSON object, or ""
// if there are none.
func checkUses(uses map[string]int64) (string, error) {
	if err := checkUseCounts("usage.uses", uses); err != nil || len(uses) == 0 {
		return "", err
	}
	made := maps.Clone(uses)
	if maps.DeleteFunc(made, func(_ string, count int64) bool { return count == 0 }); len(made) == 0 {
		return "", nil
	}
	text, err := json.Marshal(made)
	return string(text), err
}

func tooDear(param string) error {
	return fault.Field(param, "would make one request cost more than $%s", money.Format(money.Max))
}
