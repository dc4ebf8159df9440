package exchange

// CapFieldNames are the fields in which a chat request can have its cap.
var CapFieldNames = []string{maxTokens, maxCompletionTokens}

// SendOnce is for a gateway such as Envoy, which can neither send a request again nor go on reading a reply after
// the customer has left. Call it before [Exchange.Body].
//
// A chat request's cap is then written only in capField. An event that finishes a part of the answer is held back
// until the next event comes. Otherwise a customer could take the whole answer and hang up before the usage
// arrives.
func (x *Exchange) SendOnce(capField string) {
	x.once, x.retries = true, maxRetries
	if x.namedCap {
		x.capField = capField
		x.writeCap()
	}
}

// Abandon says that the customer has left and the rest of the reply will never come. If some of the answer
// has passed and its input cannot be estimated, the input is charged as at least unseenInput tokens.
func (x *Exchange) Abandon(unseenInput int64) {
	// What was read after the customer left had been sent before, and says nothing of what was on its way.
	x.outputAtLeaving = -1
	if x.inputUnknown() || (x.whole != nil && x.whole.size > 0 && x.request.signs.unseenInput) {
		x.leastInput = clampTokens(unseenInput)
	}
}
