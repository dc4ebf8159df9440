package server

import (
	"fmt"
	"net/http"

	"github.com/weir-limits/weir/sdk/go/weirhttp"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/edge/proxy"
)

// mountProxy adds the routes that take a customer's key: its own limits, and if there is an upstream,
// those of OpenAI and Anthropic.
func (s *Server) mountProxy(mux *http.ServeMux, directory *catalog.Catalog) error {
	config := s.config.Proxy
	workspace := findWorkspace(directory.Snapshot(), config.Workspace)
	if workspace != "" {
		mux.Handle("GET /v1/me/limits", s.API.OwnLimits(workspace))
	}
	if !config.Enabled() {
		return nil
	}
	if workspace == "" {
		return fmt.Errorf("--proxy-workspace: there is no workspace %q; create it first", config.Workspace)
	}
	enter := func(apiKey string) weirhttp.Pass { return s.API.EnterProxy(workspace, apiKey) }
	p, err := proxy.New(config, s.API.AdmissionClient(&auth.Principal{Workspace: workspace, Actor: "proxy", Scopes: auth.Admit}), enter, s.config.Log)
	if err != nil {
		return err
	}
	p.Mount(mux)
	s.closers = append(s.closers, p.Close)
	return nil
}

// findWorkspace returns a workspace's id, or "". The default one may be yet to be made.
func findWorkspace(snapshot *catalog.Snapshot, nameOrID string) string {
	if nameOrID == catalog.DefaultWorkspace || snapshot.Workspace(nameOrID) != nil {
		return nameOrID
	}
	for w := range snapshot.Workspaces() {
		if w.Spec.GetName() == nameOrID {
			return w.Spec.GetId()
		}
	}
	return ""
}
