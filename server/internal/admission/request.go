package admission

import (
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/fault"
	"github.com/weir-limits/weir/server/internal/meter"
	"github.com/weir-limits/weir/server/internal/money"
	"github.com/weir-limits/weir/server/internal/policy"
)

const (
	defaultLease = 300
	maxLease     = 86_400
)

// checkAdmit checks a request's form, and returns whom it is for.
func checkAdmit(request *weirv1.AdmitRequest) (subjects policy.Subjects, err error) {
	switch {
	case request.GetApiKey() == "":
		return subjects, fault.Field("api_key", "is required")
	case request.Model == policy.AnyModel:
		return subjects, fault.Field("model", "must name one model")
	case request.CachedInputTokens != 0:
		return subjects, fault.Field("cached_input_tokens", "is not supported")
	case request.ServiceTier != "":
		return subjects, fault.Field("service_tier", "is not supported")
	case !(request.GetMaxWaitSeconds() >= 0):
		return subjects, fault.Field("max_wait_seconds", "must not be negative")
	}
	subjects.EndUser = request.EndUser
	subjects.IP, err = AddressOf("client_ip", request.ClientIp)
	return subjects, fault.First(
		fault.RequiredText("model", request.Model),
		fault.Range("input_tokens", request.InputTokens, 0, policy.MaxTokens),
		fault.Range("max_output_tokens", request.GetMaxOutputTokens(), 0, policy.MaxTokens),
		fault.Text("end_user", request.EndUser),
		err,
		fault.Text("request_id", request.RequestId),
		checkLease(request.LeaseSeconds))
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

// identify names a reservation. The same key and request id give the same id.
func identify(keyPrefix, requestID string) (id meter.ID, nonce meter.Nonce) {
	binary.LittleEndian.PutUint64(nonce[:], rand.Uint64())
	if requestID == "" {
		binary.LittleEndian.PutUint64(id[:], rand.Uint64())
		binary.LittleEndian.PutUint32(id[8:], rand.Uint32())
		return id, nonce
	}
	var room [96]byte
	sum := sha256.Sum256(append(appendText(room[:0], keyPrefix), requestID...))
	return meter.ID(sum[:len(id)]), nonce
}

// checkUsage checks what a Settle reports.
func checkUsage(usage *weirv1.Usage) (money.Tokens, error) {
	if usage == nil || usage.InputTokens == nil && usage.OutputTokens == nil {
		return money.Tokens{}, fault.Field("usage", "is required, with input_tokens or output_tokens; send explicit zeros if nothing was used")
	}
	tokens := money.Tokens{Input: usage.GetInputTokens(), Output: usage.GetOutputTokens(), CachedInput: usage.CachedInputTokens, CacheWrite: usage.CacheWriteTokens}
	err := fault.First(
		fault.Range("usage.input_tokens", tokens.Input, 0, policy.MaxTokens),
		fault.Range("usage.output_tokens", tokens.Output, 0, policy.MaxTokens),
		fault.Range("usage.cached_input_tokens", tokens.CachedInput, 0, policy.MaxTokens),
		fault.Range("usage.cache_write_tokens", tokens.CacheWrite, 0, policy.MaxTokens))
	switch {
	case err != nil:
	case usage.CacheWrite_1HTokens|usage.AudioInputTokens|usage.AudioOutputTokens|usage.ReasoningTokens != 0 || usage.ServiceTier != "" || len(usage.Uses) > 0:
		err = fault.Field("usage", "can only have input, output, cached input and cache write counts")
	case tokens.CachedInput > tokens.Input:
		err = fault.Field("usage.cached_input_tokens", "must not exceed input_tokens, which includes it")
	case tokens.CachedInput+tokens.CacheWrite > tokens.Input:
		err = fault.Field("usage.cache_write_tokens", "plus cached_input_tokens must not exceed input_tokens, which includes both")
	}
	return tokens, err
}

func tooDear(param string) error {
	return fault.Field(param, "would make one request cost more than $%s", money.Format(money.Max))
}
