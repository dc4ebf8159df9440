package exchange

import (
	"net/http"
	"regexp"
	"sync"
	"time"
)

const (
	maxRetries = 3
	// An upstream's complaint is looked for only in the start of its error, before any echo of the request.
	complaintBytes = 400
	// leastRetriedCap keeps halving from leaving a cap that is of no use.
	leastRetriedCap = 512

	// A CapFields holds at most maxLearned models, each for learnedFor.
	maxLearned = 4096
	learnedFor = time.Hour
)

var (
	capTooLarge   = regexp.MustCompile(`(?is)max_\w*tokens.*(too large|at most|less than or equal|valid range|exceed|maximum)|maximum context length`)
	wantsNewField = regexp.MustCompile(`(?i)use \W{0,2}max_completion_tokens|max_tokens\W+and\W+max_completion_tokens|max_completion_tokens\W+and\W+max_tokens`)
	namesNewField = regexp.MustCompile(maxCompletionTokens)
)

// CapFields remembers the chat models whose server takes only one of the two fields for a cap. By
// default Weir writes both, since a server may ignore either in silence. The zero value is ready to use.
type CapFields struct {
	mu      sync.Mutex
	learned map[string]learnedField
}

type learnedField struct {
	name  string
	until time.Time
}

func (f *CapFields) of(model string) string {
	f.mu.Lock()
	defer f.mu.Unlock()
	if field := f.learned[model]; time.Now().Before(field.until) {
		return field.name
	}
	return ""
}

func (f *CapFields) learn(model, name string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.learned == nil || len(f.learned) >= maxLearned {
		f.learned = map[string]learnedField{}
	}
	f.learned[model] = learnedField{name, time.Now().Add(learnedFor)}
}

// capRetries tracks the search for the field in which an upstream wants a chat request's cap.
type capRetries struct {
	// namedCap says that Weir chose the fields, and capField is the only one to use, if any.
	namedCap bool
	capField string
	// learning says that capField is a guess, which a success confirms.
	learning  bool
	capFields *CapFields
	retries   int
}

// Recall makes [Exchange.Body] follow what is known of the model's server, and adds to it what
// [Exchange.Retry] finds.
func (x *Exchange) Recall(known *CapFields) {
	if x.capFields = known; x.namedCap {
		x.capField = known.of(x.Admission.GetModel())
		x.writeCap()
	}
}

// MayRetry reports whether a reply with this status could be a complaint about a cap that Weir wrote.
// A transport that can send a request again then holds the reply back, and shows it to [Exchange.Retry].
func (x *Exchange) MayRetry(status int) bool {
	return (status == http.StatusBadRequest || status == http.StatusUnprocessableEntity) &&
		x.retries < maxRetries && (x.fitted > 0 || (x.namedCap && x.capField == ""))
}

// Retry reports whether [Exchange.Body] has been changed to meet the upstream's complaint, and should
// be sent again. No change lets the request use more than was reserved.
func (x *Exchange) Retry(reply []byte) bool {
	complaint := reply[:min(len(reply), complaintBytes)]
	both := x.namedCap && x.capField == ""
	switch {
	case both && wantsNewField.Match(complaint):
		x.capField, x.learning = maxCompletionTokens, true
	case capTooLarge.Match(complaint):
		// The model's record does not have its true maximum, or the prompt leaves less room than that.
		if x.fitted/2 < leastRetriedCap {
			return false
		}
		x.fitted /= 2
	case both && namesNewField.Match(complaint):
		x.capField, x.learning = maxTokens, true
	default:
		return false
	}
	x.retries++
	x.writeCap()
	return true
}
