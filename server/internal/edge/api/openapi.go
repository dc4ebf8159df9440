package api

import (
	_ "embed"
	"io"
	"net/http"
	"strconv"
)

// document is written by "make generate", with the program in edge/openapi.
//
//go:embed openapi.json
var document string

// serveDocument needs no token, as reflection needs none, and no place at the gate, since it holds no memory.
func serveDocument(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(document)))
	_, _ = io.WriteString(w, document)
}
