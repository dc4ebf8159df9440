package console

import (
	"cmp"
	"crypto/subtle"
	"net/url"
	"time"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/identity"
)

const (
	// attemptLife is how long someone may take at their provider.
	attemptLife = 15 * time.Minute
	// maxNext keeps an attempt within the size of a cookie.
	maxNext = 1500
)

// origin is a provider as it was when someone signed in through it.
type origin struct {
	Workspace string `json:"w"`
	Provider  string `json:"p"`
	Version   int64  `json:"v"`
}

// person is the session of someone who has signed in through a provider.
type person struct {
	origin
	Name string `json:"n"`
	// Rule is the index of the provider's rule that let them in.
	Rule int `json:"r"`
}

// attempt is what a browser holds while it is at the provider, so that it can come back to any replica.
type attempt struct {
	origin
	identity.Attempt
	Next    string
	Expires int64
}

func (v *visit) redirectURI(workspace, provider string) string {
	scheme := "http://"
	if isSecure(v.r) {
		scheme = "https://"
	}
	return scheme + v.r.Host + identity.CallbackPath(workspace, provider)
}

// signInLinks offers the providers of the workspace in the address, or else the operator's. So no other workspace
// can put a button on everyone's page.
func (v *visit) signInLinks() (links []link) {
	w := v.api.Catalog.Refresh().Workspace(cmp.Or(v.query("workspace"), v.r.PathValue("workspace"), catalog.DefaultWorkspace))
	if w == nil {
		return nil
	}
	for p := range w.Providers() {
		if p.Spec.SignIn != nil {
			links = append(links, link{p.Spec.Name, address(identity.SignInPath(w.ID, p.Spec.Name), "next", v.query("next"))})
		}
	}
	return links
}

// atProvider makes a handler of one half of a sign-in. A failure leads back to the sign-in page.
func atProvider(step func(*visit, *catalog.Provider, origin) error) func(*visit) error {
	return func(v *visit) error {
		from := origin{Workspace: v.r.PathValue("workspace"), Provider: v.r.PathValue("provider")}
		provider, err := v.api.Catalog.Refresh().SignInProvider(from.Workspace, from.Provider)
		if err == nil {
			from.Version = provider.SignInVersion
			err = step(v, provider, from)
		}
		if err == nil {
			return nil
		}
		status, message := v.api.Explain(v.ctx, err)
		return v.showSignIn(status, signInForm{Failure: message})
	}
}

func beginSignIn(v *visit, provider *catalog.Provider, from origin) error {
	secrets, page, err := v.signIns.Begin(v.ctx, provider, v.redirectURI(from.Workspace, from.Provider))
	if err != nil {
		return err
	}
	begun := attempt{from, secrets, v.next(), v.sessions.now().Add(attemptLife).Unix()}
	if len(url.QueryEscape(begun.Next)) > maxNext {
		begun.Next = "/"
	}
	v.sessions.put(v.w, v.r, attemptCookie, begun, attemptLife)
	return v.redirect(page)
}

var (
	errNoAttempt = &fault.Error{Kind: fault.Unauthenticated, Message: "This sign-in has expired, or was not begun in this browser. Sign in again."}
	errDeclined  = &fault.Error{Kind: fault.Unauthenticated, Message: "The provider did not sign you in."}
)

func finishSignIn(v *visit, provider *catalog.Provider, from origin) error {
	var begun attempt
	if !v.sessions.open(v.r, attemptCookie, &begun) || begun.origin != from || begun.Expires <= v.sessions.now().Unix() ||
		subtle.ConstantTimeCompare([]byte(begun.State), []byte(v.query("state"))) != 1 {
		return errNoAttempt
	}
	v.sessions.put(v.w, v.r, attemptCookie, nil, -time.Second)
	if issuer := v.query("iss"); v.query("code") == "" || issuer != "" && issuer != provider.Spec.Issuer {
		return errDeclined
	}
	vouched, err := v.signIns.Finish(v.ctx, provider, begun.Attempt, v.query("code"))
	if err != nil {
		return err
	}
	someone := &person{from, vouched.Name, provider.RuleFor(vouched.Values)}
	principal := v.principalOf(someone)
	v.api.Log.InfoContext(v.ctx, "A sign-in to the console", "workspace", from.Workspace, "provider", from.Provider, "person", someone.Name, "allowed", principal != nil)
	if principal == nil {
		return &fault.Error{Kind: fault.Forbidden, Message: "The groups of " + someone.Name + " give no access to this console."}
	}
	v.sessions.start(v.w, v.r, session{Person: someone}, provider.SessionLife())
	return v.redirect(begun.Next)
}

// principalOf returns nil once the provider's sign-in has changed, or the person's group has been deleted.
func (v *visit) principalOf(someone *person) *auth.Principal {
	snapshot := v.api.Catalog.Refresh()
	provider, err := snapshot.SignInProvider(someone.Workspace, someone.Provider)
	if err != nil || provider.SignInVersion != someone.Version {
		return nil
	}
	return snapshot.Workspace(someone.Workspace).Person(provider, someone.Rule, someone.Name)
}
