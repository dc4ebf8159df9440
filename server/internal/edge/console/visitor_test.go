package console_test

import (
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
	"testing"

	"github.com/PuerkitoBio/goquery"

	st "github.com/weir-limits/weir/server/internal/test/servertest"
)

// visitor uses the console as a browser without JavaScript would.
type visitor struct {
	t      testing.TB
	base   string
	client *http.Client
}

func stranger(c *st.Client) *visitor {
	jar, _ := cookiejar.New(nil)
	return &visitor{c.T, c.URL(), &http.Client{Jar: jar, Transport: c.HTTP().Transport}}
}

func signedIn(c *st.Client) *visitor {
	c.T.Helper()
	v := stranger(c)
	v.open("/sign-in").submit("token", c.Token).is(http.StatusOK).at("/")
	return v
}

type screen struct {
	*goquery.Document
	*visitor
	response *http.Response
	body     string
}

func (v *visitor) send(method, path string, form url.Values, headers ...string) *screen {
	v.t.Helper()
	return v.sendBody(method, path, form.Encode(), headers...)
}

func (v *visitor) sendBody(method, path, content string, headers ...string) *screen {
	v.t.Helper()
	request, err := http.NewRequest(method, v.base+path, strings.NewReader(content))
	if err != nil {
		v.t.Fatal(err)
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := v.client.Do(request)
	if err != nil {
		v.t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		v.t.Fatal(err)
	}
	document, err := goquery.NewDocumentFromReader(strings.NewReader(string(body)))
	if err != nil {
		v.t.Fatal(err)
	}
	return &screen{document, v, response, string(body)}
}

func (v *visitor) get(path string) *screen {
	v.t.Helper()
	return v.send(http.MethodGet, path, nil)
}

func (v *visitor) open(path string) *screen {
	v.t.Helper()
	return v.get(path).is(http.StatusOK)
}

func (s *screen) address() string { return s.response.Request.URL.RequestURI() }

// csrf is the secret that the page's forms must send back.
func (s *screen) csrf() string { return s.Find("[name=_csrf]").AttrOr("value", "") }

func (s *screen) text(selector string) string {
	return strings.Join(strings.Fields(s.Find(selector).Text()), " ")
}

func (s *screen) is(status int) *screen {
	s.t.Helper()
	if s.response.StatusCode != status {
		s.t.Fatalf("%s: status %d, want %d: %s", s.address(), s.response.StatusCode, status, s.text("[role=alert]"))
	}
	return s
}

func (s *screen) at(path string) *screen {
	s.t.Helper()
	if s.response.Request.URL.Path != path {
		s.t.Fatalf("at %s, want %s: %s", s.address(), path, s.text("[role=alert]"))
	}
	return s
}

func (s *screen) shows(selector string, texts ...string) *screen {
	s.t.Helper()
	for _, text := range texts {
		if !strings.Contains(s.text(selector), text) {
			s.t.Errorf("%s: %s lacks %q: %s", s.address(), selector, text, s.text(selector))
		}
	}
	return s
}

func (s *screen) hides(texts ...string) *screen {
	s.t.Helper()
	for _, text := range texts {
		if strings.Contains(s.body, text) {
			s.t.Errorf("%s holds %q", s.address(), text)
		}
	}
	return s
}

// follow opens the first link in the main part with some text.
func (s *screen) follow(text string) *screen {
	s.t.Helper()
	for _, a := range s.Find("main a").EachIter() {
		if a.Text() == text {
			return s.open(a.AttrOr("href", ""))
		}
	}
	s.t.Fatalf("%s has no link %q", s.address(), text)
	return nil
}

// inputs returns what the page's form would send, with some of its inputs changed.
func (s *screen) inputs(namesAndValues ...string) url.Values {
	s.t.Helper()
	values := url.Values{}
	for _, input := range s.Find("main form[method=post]").Find("input, select, textarea").EachIter() {
		value := input.AttrOr("value", "")
		if input.Is("textarea") {
			value = strings.ReplaceAll(input.Text(), "\n", "\r\n")
		} else if input.Is("select") {
			value = input.Find("option[selected]").AttrOr("value", input.Find("option").AttrOr("value", ""))
		}
		values.Add(input.AttrOr("name", ""), value)
	}
	for i := 0; i < len(namesAndValues); i += 2 {
		name, value := namesAndValues[i], namesAndValues[i+1]
		if !values.Has(name) && s.Find(`button[name="`+name+`"][value="`+value+`"]`).Length() == 0 {
			s.t.Fatalf("%s has no input or button %s=%s", s.address(), name, value)
		}
		values.Set(name, value)
	}
	return values
}

func (s *screen) submit(namesAndValues ...string) *screen {
	s.t.Helper()
	return s.send(http.MethodPost, s.Find("main form[method=post]").AttrOr("action", s.address()), s.inputs(namesAndValues...))
}

// press presses a button that adds or removes a row, after filling some inputs.
func (s *screen) press(action string, namesAndValues ...string) *screen {
	s.t.Helper()
	return s.submit(append(namesAndValues, "_do", action)...).is(http.StatusOK)
}

func (s *screen) saved() *screen {
	s.t.Helper()
	return s.is(http.StatusOK).shows("[role=status]", "Saved")
}

// refuses checks that the form came back with an error beside one input, which kept its text.
func (s *screen) refuses(name, kept, message string) *screen {
	s.t.Helper()
	if got := s.is(http.StatusBadRequest).Find("[aria-invalid]").AttrOr("name", ""); got != name {
		s.t.Fatalf("the error is beside %q, want %q: %s", got, name, s.text("[role=alert]"))
	}
	if got := s.inputs().Get(name); got != kept {
		s.t.Errorf("%s holds %q, want %q", name, got, kept)
	}
	return s.shows(`.problem[id="`+name+`-note"]`, message)
}
