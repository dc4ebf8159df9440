package exchange

import "testing"

// resolved maps a path to its /v1 form and the slug in it. One that is not served has neither.
var resolved = map[string][2]string{
	chatPath:                      {chatPath},
	"/v1/models":                  {ModelsPath},
	"/v1/models/acme/chat":        {ModelsPath, "acme/chat"},
	"/v1/models/acme%2Fchat":      {ModelsPath, "acme/chat"},
	"/openai/models":              {ModelsPath},
	"/openai/responses":           {"/v1/responses"},
	"/openai/v1/chat/completions": {chatPath},
	"/openai/deployments/acme%2Fchat/chat/completions": {chatPath, "acme/chat"},
	"/openai/deployments/acme/chat/chat/completions":   {chatPath, "acme/chat"},
	"/openai/deployments/acme%2Fchat/completions":      {"/v1/completions", "acme/chat"},
	"/openai/deployments/small/embeddings":             {"/v1/embeddings", "small"},
	"/openai/deployments/small/images/generations":     {},
	"/openai/deployments//embeddings":                  {},
	"/openai/deployments/%zz/embeddings":               {},
	"/openai/files":                                    {},
	"/v1/chat%2Fcompletions":                           {},
	"/v1/models/":                                      {},
}

func TestPathsResolveToTheirV1Form(t *testing.T) {
	for path, want := range resolved {
		if got, found := Resolve(path); found != (want[0] != "") || (found && [2]string{got.Path, got.Model} != want) {
			t.Errorf("%s: got %+v, %v", path, got, found)
		}
	}
}

// FuzzResolve checks that nothing of a customer's path can reach an upstream's.
func FuzzResolve(f *testing.F) {
	for path := range resolved {
		f.Add(path)
	}
	f.Fuzz(func(t *testing.T, path string) {
		if got, found := Resolve(path); found && (got.Route != routes[got.Path] || (got.Route == nil && got.Path != ModelsPath)) {
			t.Fatalf("got %+v", got)
		}
	})
}
