package exchange

import (
	"encoding/json"
	"errors"

	"github.com/weir-limits/weir/internal/bounds"
	weir "github.com/weir-limits/weir/sdk/go"
)

// raise asks for the output estimate to be a new total, and returns the denial if there is one.
func (x *Exchange) raise(options weir.RenewOptions) *weir.DeniedError {
	if x.Admission.GetReservation() == "" {
		x.reserved = options.MaxOutputTokens
		return nil
	}
	response, err := x.client.RenewWith(x.upstream, x.Admission.GetReservation(), options)
	denied, _ := errors.AsType[*weir.DeniedError](err)
	if granted := response.GetMaxOutputTokens(); granted > 0 {
		x.reserved = max(x.reserved, granted)
	} else if denied == nil {
		// An outage ends no stream. The next step asks again, and Settle charges in full.
		x.reserved = options.MaxOutputTokens
	}
	return denied
}

// keepAhead is called before an event with output is passed on. It raises the reservation to cover
// that output, or else returns the event that ends the stream.
func (x *Exchange) keepAhead() []byte {
	s := x.stream
	if max(s.atMost(), s.stated.OutputTokens) <= max(x.reserved, x.tolerated) {
		return nil
	}
	for output := max(s.count(), s.stated.OutputTokens); output > max(x.reserved, x.tolerated); {
		before := x.reserved
		denied := x.raise(weir.RenewOptions{
			MaxOutputTokens: bounds.OutputAhead(output),
			// What the estimate missed of the input has been spent too.
			InputTokens: s.stated.InputTokens - s.stated.CachedInputTokens,
			FitOutput:   true,
		})
		if denied != nil {
			return x.errorEvent(denied)
		}
		if x.reserved == before {
			break
		}
	}
	return nil
}

// errorEvent returns a denial as the event that the API's official clients raise.
func (x *Exchange) errorEvent(denied *weir.DeniedError) []byte {
	refusal := Refusal{Status: int(denied.GetStatus()), Code: denied.GetCode(), Message: denied.GetMessage()}
	route := x.request.route
	body, name := refusal.Body(route.anthropic()), "event: error\n"
	if !route.anthropic() {
		// Anthropic's clients know only their own types.
		body["error"].(map[string]any)["type"] = denied.GetType()
	}
	switch {
	case route.responses():
		// The API has these fields at the top, and its clients raise only if they are under "error".
		body["type"], body["code"], body["message"], body["param"] = "error", refusal.Code, refusal.Message, nil
		body["sequence_number"] = x.stream.events - 1
	case !route.anthropic():
		name = ""
	}
	data, _ := json.Marshal(body)
	return []byte(name + "data: " + string(data) + "\n\n")
}
