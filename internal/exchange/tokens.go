package exchange

import (
	"bytes"
	"math/rand/v2"
	"sync"
	"unicode/utf8"

	"github.com/tiktoken-go/tokenizer/codec"
)

const (
	// pieceBytes bounds what the tokenizer sees at once, since it is slow on long unbroken text.
	pieceBytes = 256
	// maxPieces bounds its work on one text. A longer text is sampled.
	maxPieces = 64
)

// The vocabulary is built on first use, so a program that never counts does not pay for it.
var tokenizer = sync.OnceValue(codec.NewO200kBase)

// countTokens counts a short text with the o200k tokenizer, and a long one from a piece of each of
// its stretches. The pieces are picked at random, so that a text cannot be built to look cheap.
func countTokens(text []byte) int64 {
	var tokens, read int64
	if len(text) <= pieceBytes*maxPieces {
		for len(text) > 0 {
			piece := firstPiece(text)
			tokens += countPiece(piece)
			text = text[len(piece):]
		}
		return tokens
	}
	stretch := len(text) / maxPieces
	for i := range maxPieces {
		piece := firstPiece(fromBoundary(text[i*stretch+rand.N(stretch):]))
		tokens += countPiece(piece)
		read += int64(len(piece))
	}
	return tokens * int64(len(text)) / max(read, 1)
}

// firstPiece returns the start of text, cut before a space if one is near, else between characters.
func firstPiece(text []byte) []byte {
	if len(text) <= pieceBytes {
		return text
	}
	if space := bytes.LastIndexByte(text[:pieceBytes], ' '); space > pieceBytes*7/8 {
		return text[:space]
	}
	end := pieceBytes
	for end > pieceBytes-utf8.UTFMax && !utf8.RuneStart(text[end]) {
		end--
	}
	return text[:end]
}

// fromBoundary skips the rest of a word or character at the start of text.
func fromBoundary(text []byte) []byte {
	if space := bytes.IndexByte(text[:min(len(text), pieceBytes/8)], ' '); space >= 0 {
		return text[space:]
	}
	for i := 1; i < utf8.UTFMax && len(text) > 0 && !utf8.RuneStart(text[0]); i++ {
		text = text[1:]
	}
	return text
}

func countPiece(piece []byte) int64 {
	tokens, err := tokenizer().Count(string(piece))
	if err != nil {
		// No token is shorter than a byte.
		return int64(len(piece))
	}
	return int64(tokens)
}
