package keyfile

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/weir-limits/weir/server/internal/base/textfile"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

const (
	secret = "sk-acme-live-Zq81mLp0Xw7TbV4n"
	plain  = "group,key,name,user,expires_at\nacme," + secret + ",Zoë,,2027-01-31\n"
)

func TestAFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(plain, ",", "\t"))
	for name, c := range map[string]struct {
		text string
		line int
	}{
		"plain":          {plain, 2},
		"Windows":        {"\ufeff" + strings.ReplaceAll(plain, "\n", "\r\n"), 2},
		"UTF-16 tabs":    {wide, 2},
		"semicolons":     {"sep=;\n" + strings.ReplaceAll(plain, ",", ";"), 3},
		"spaces":         {strings.ReplaceAll(plain, ",", " , "), 2},
		"a title":        {"Our keys,,,,\n\n" + strings.Replace(plain, "\n", "\n,,,,\n\n", 1), 6},
		"other order":    {`Expires At,"Name",KEY,Group,` + "\n2027-01-31,\"Zoë\"," + secret + ",acme,", 2},
		"a database's":   {strings.Replace(plain, "2027-01-31", "2027-01-31 01:00:00.000+01", 1), 2},
		"a named zone":   {strings.Replace(plain, "2027-01-31", "2027/1/31 00:00 UTC", 1), 2},
		"with an offset": {strings.Replace(plain, "2027-01-31", "2027-01-30T19:00:00-05:00", 1), 2},
	} {
		file, err := Parse([]byte(c.text))
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		k := file.Keys[0]
		got := fmt.Sprintln(file.Lines, k.Group, k.Key, k.GetName(), k.User, k.ExpiresAt.AsTime().Format(time.RFC3339))
		if want := fmt.Sprintf("[%d] acme %s Zoë <nil> 2027-01-31T00:00:00Z\n", c.line, secret); got != want {
			t.Errorf("%s: got %swant %s", name, got, want)
		}
	}
}

func TestAMistakeNamesItsLineAndNoSecret(t *testing.T) {
	for text, want := range map[string]string{
		"":                             "The file has no header.",
		"group,key\n":                  "The file has no keys",
		secret + ",acme\n":             "line 1: Column 1 has an unknown name.",
		"group,key,expires\n":          "line 1: Column 3 has an unknown name.",
		"group,key,Key\n":              "line 1: The column key is given twice.",
		"name,key\n":                   "line 1: The header must name",
		plain + "acme,k,,,," + secret:  "line 3: Column 6 has a value",
		plain + "acme,k,,," + secret:   "line 3: expires_at must be",
		plain + "acme,k,,,01/02/2027":  "line 3: expires_at must be",
		plain + "acme,\"" + secret:     "line 3: This row has a stray or unclosed quote.",
		plain + "\xe9quipe," + secret:  "line 3: This line is not UTF-8",
		strings.Repeat("x", MaxSize+1): "The file must be at most 32 MiB.",
		"group,key\n" + strings.Repeat("a,k\n", catalog.MaxImportedKeys+1): "line 100002: A file may have at most 100000 keys",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.HasPrefix(err.Error(), want) || strings.Contains(strings.ToLower(err.Error()), "zq81") {
			t.Errorf("%.80q: got %v, want %s", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(plain))
	f.Add([]byte("title\ngroup;sha256\n\"a\nb\";00\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := Parse(data)
		if _, named := errors.AsType[*textfile.Mistake](err); err != nil && !named {
			t.Fatalf("the error %v is no mistake", err)
		}
		if err == nil && (len(file.Keys) == 0 || len(file.Keys) != len(file.Lines) || file.Lines[0] < 2) {
			t.Fatalf("%d keys are on the lines %v", len(file.Keys), file.Lines)
		}
	})
}
