package catalog

import (
	"encoding/json"

	"github.com/weir-limits/weir/server/internal/core/policy"
)

// The kinds of document.
const (
	workspaceKind = "workspace"
	tokenKind     = "token"
	groupKind     = "group"
	keyKind       = "key"
	endUserKind   = "end_user"
	userKind      = "user"
	grantKind     = "grant"
	modelKind     = "model"
	providerKind  = "identity_provider"
)

// document is a row of the documents table, and an item of a change in Redis.
type document struct {
	Workspace string          `json:"workspace"`
	Kind      string          `json:"kind"`
	ID        string          `json:"id"`
	Version   int64           `json:"version"`
	Body      json.RawMessage `json:"body"`
}

// body is the stored form of anything in the catalog.
type body struct {
	// Spec is the API's message, in Protobuf's JSON.
	Spec json.RawMessage `json:"spec"`
	state
}

// state is what the catalog keeps beside the API's message.
type state struct {
	// Position orders things by their creation.
	Position int64 `json:"position,omitempty"`
	policy.History
	// DeletedAt is in Unix milliseconds, as is OldHashUntil.
	DeletedAt int64  `json:"deleted_at,omitempty"`
	Hash      []byte `json:"hash,omitempty"`
	// OldHash is that of a key's secret before its last rotation.
	OldHash      []byte `json:"old_hash,omitempty"`
	OldHashUntil int64  `json:"old_hash_until,omitempty"`
	// FormerHashes has those of a key's other earlier secrets, the oldest first.
	FormerHashes [][]byte `json:"former_hashes,omitempty"`
	// Imported marks a key whose first secret did not begin with its prefix.
	Imported bool `json:"imported,omitempty"`
	// Operator marks the minted operator's token.
	Operator bool `json:"operator,omitempty"`
	// FormerPrices has the prices of a model that reservations may still name, the newest first.
	FormerPrices []formerPrice `json:"former_prices,omitempty"`
	// Moves has the places that a group or a key has left, the oldest first.
	Moves []move `json:"moves,omitempty"`
	signInState
}

func (s *state) live() bool { return s.DeletedAt == 0 }
