package exchange

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// noise returns random bytes, as those of a compressed image or of a cipher are.
func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func inputOf(t *testing.T, fields string) int64 {
	t.Helper()
	parsed, err := parseObject([]byte("{" + fields + "}"))
	if err != nil {
		t.Fatalf("%.200s: %v", fields, err)
	}
	return readInput(parsed).total()
}

func inPart(part string) string { return `"messages":[{"content":[` + part + `]}]` }

// carriers has each place where an API takes encoded data, with BLOB for it, and whether that is media.
var carriers = map[string]bool{
	`"input":[{"type":"image_generation_call","id":"ig_1","status":"completed","result":"BLOB"}]`:                                             true,
	`"input":[{"type":"computer_call_output","output":{"type":"computer_screenshot","image_url":"data:image/png;base64,BLOB"}}]`:              true,
	`"input":[{"type":"function_call_output","call_id":"c","output":[{"type":"input_image","image_url":"data:image/png;base64,BLOB"}]}]`:      true,
	`"prompt":{"id":"p","variables":{"a":{"type":"input_image","image_url":"data:image/png;base64,BLOB"}}}`:                                   true,
	`"tools":[{"type":"image_generation","input_image_mask":{"image_url":"BLOB"}}]`:                                                           true,
	`"messages":[{"images":[{"type":"image_url","image_url":{"url":"data:image\/png;base64,BLOB"}}]}]`:                                        true,
	inPart(`{"type":"input_audio","input_audio":{"data":"BLOB","format":"wav"}}`):                                                             true,
	inPart(`{"type":"file","file":{"file_data":"data:application/pdf;base64,BLOB"}}`):                                                         true,
	inPart(`{"type":"input_file","file_data":"BLOB"}`):                                                                                        true,
	inPart(`{"type":"tool_result","content":[{"type":"image","source":{"type":"base64","media_type":"image/png","data":"BLOB"}}]}`):           true,
	inPart(`{"type":"document","source":{"type":"content","content":[{"source":{"type":"base64","media_type":"image/gif","data":"BLOB"}}]}}`): true,
	`"input":[{"type":"reasoning","summary":[],"encrypted_content":"BLOB"}]`:                                                                  false,
	`"input":[{"type":"compaction","encrypted_content":"BLOB"}]`:                                                                              false,
	`"messages":[{"reasoning_details":[{"type":"reasoning.encrypted","data":"BLOB"}]}]`:                                                       false,
	`"messages":[{"tool_calls":[{"extra_content":{"google":{"thought_signature":"BLOB"}}}]}]`:                                                 false,
	inPart(`{"type":"thinking","thinking":"","signature":"BLOB"}`):                                                                            false,
	inPart(`{"data":"BLOB","type":"redacted_thinking"}`):                                                                                      false,
	inPart(`{"type":"web_search_tool_result","content":[{"type":"web_search_result","encrypted_content":"BLOB"}]}`):                           false,
	inPart(`{"type":"text","citations":[{"type":"web_search_result_location","encrypted_index":"BLOB"}]}`):                                    false,
}

func TestEncodedDataIsNotCountedAsText(t *testing.T) {
	blob := base64.StdEncoding.EncodeToString(noise(20_000))
	for form, text := range map[string]string{
		"plain":    blob,
		"URL-safe": base64.RawURLEncoding.EncodeToString(noise(20_000)),
		"escaped":  strings.NewReplacer("/", `\/`, "+", `\u002B`, "=", `\u003d`).Replace(blob),
		"wrapped":  regexp.MustCompile(".{76}").ReplaceAllString(blob, `$0\r\n`) + `\n`,
	} {
		for fields, isMedia := range carriers {
			var want int64
			if isMedia {
				want = mediaTokens
			}
			if got := inputOf(t, strings.Replace(fields, "BLOB", text, 1)); got < want || got > want+2 {
				t.Errorf("%s, %s: got %d tokens, want %d", fields, form, got, want)
			}
		}
	}
}

// prose is 2,000 tokens.
var prose = strings.Repeat(" word", 2000)

func TestTextInThePlaceOfEncodedDataIsCounted(t *testing.T) {
	for fields := range carriers {
		for _, text := range []string{prose, strings.ReplaceAll(prose, " ", `\n`), strings.ReplaceAll(prose, " ", `\u0020`)} {
			if got := inputOf(t, strings.Replace(fields, "BLOB", text, 1)); got < 1900 {
				t.Errorf("%s with %.20s: got %d tokens", fields, text, got)
			}
		}
	}
}

func TestWhatLooksEncodedIsCountedWhereAModelReadsIt(t *testing.T) {
	for _, fields := range []string{
		inPart(`{"type":"text","text":"BLOB"}`),
		inPart(`{"type":"text","text":"data:image/png;base64,BLOB"}`),
		inPart(`{"type":"text","signature":"BLOB"}`),
		inPart(`{"type":"BLOB"}`),
		inPart(`{"id":"BLOB"}`),
		inPart(`{"BLOB":null}`),
		inPart(`{"cache_control":{"a":"BLOB"}}`),
		inPart(`{"type":"image_url","image_url":{"url":"a.png","caption":"BLOB"}}`),
		inPart(`{"type":"tool_use","input":{"type":"thinking","signature":"BLOB"}}`),
		inPart(`{"type":"document","source":{"type":"base64","type":"text","media_type":"image/png","data":"BLOB"}}`),
		inPart(`{"type":"document","source":{"type":"base64","Type":"text","media_type":"image/png","data":"BLOB"}}`),
		inPart(`{"type":"file","file":{"file_data":"data:text/plain,BLOB"}}`),
		`"input":[{"type":"program_output","result":"BLOB"}]`,
		`"input":[{"type":"tool_search_output","tools":[{"parameters":{"type":"reasoning","encrypted_content":"BLOB"}}]}]`,
		`"tools":[{"type":"function","input_image_mask":{"image_url":"BLOB"}}]`,
	} {
		if got := inputOf(t, strings.Replace(fields, "BLOB", strings.Repeat("Word", 2000), 1)); got < 1900 {
			t.Errorf("%s: got %d tokens", fields, got)
		}
	}
}

func TestATextFileIsCountedAsTheTextInIt(t *testing.T) {
	for _, fields := range []string{
		inPart(`{"type":"input_file","file_data":"BLOB"}`),
		inPart(`{"type":"file","file":{"file_data":"data:application/pdf;base64,BLOB"}}`),
		inPart(`{"type":"image_url","image_url":{"url":"data:text/plain;base64,BLOB"}}`),
		inPart(`{"type":"image_url","image_url":"data:image/svg+xml;base64,BLOB"}`),
		inPart(`{"type":"document","source":{"type":"base64","media_type":"text/plain","data":"BLOB"}}`),
	} {
		if got := inputOf(t, strings.Replace(fields, "BLOB", base64.StdEncoding.EncodeToString([]byte(prose)), 1)); got != 2000 {
			t.Errorf("%s: got %d tokens", fields, got)
		}
	}
	pdf := base64.StdEncoding.EncodeToString([]byte("%PDF-1.7" + prose))
	if got := inputOf(t, inPart(`{"type":"input_file","file_data":"`+pdf+`"}`)); got != mediaTokens {
		t.Errorf("a PDF: got %d tokens", got)
	}
}

func TestEscapesAreCountedAsWhatTheyStandFor(t *testing.T) {
	const tool = `"tools":[{"description":"TEXT"}]`
	plain, escaped := inputOf(t, strings.Replace(tool, "TEXT", "漢字🙂", 1)), inputOf(t, strings.Replace(tool, "TEXT", `\u6f22\u5b57\ud83d\ude42`, 1))
	if plain != escaped {
		t.Errorf("got %d tokens, and %d with escapes", plain, escaped)
	}
}

func TestATextLongerThanWhatIsHeldIsCountedWhole(t *testing.T) {
	if got := inputOf(t, `"input":"`+strings.Repeat(prose, 250)+`"`); got < 490_000 || got > 510_000 {
		t.Errorf("got %d tokens, want about 500,000", got)
	}
}

// FuzzInput checks the estimate on any object, and the readers of escapes and base64 against the
// standard library's.
func FuzzInput(f *testing.F) {
	for fields := range carriers {
		f.Add([]byte("{" + fields + "}"))
	}
	f.Add([]byte(`"a\n\u00e9\ud83d\ude42\ud83d\\\/"`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if fields, err := parseObject(data); err == nil {
			if got := readInput(fields).total(); got < 0 || got > int64(len(data))*mediaTokens {
				t.Fatalf("got %d tokens", got)
			}
		}
		var got []byte
		for chunk := range decoded([]byte(base64.URLEncoding.EncodeToString(data))) {
			got = append(got, chunk...)
		}
		if !bytes.Equal(got, data) {
			t.Fatalf("base64 gave %q", got)
		}
		var want string
		if data = bytes.TrimSpace(bytes.ToValidUTF8(data, nil)); json.Unmarshal(data, &want) == nil && data[0] == '"' {
			got = nil
			for run := range unescaped(unquoted(slices.Clip(data))) {
				got = append(got, run...)
			}
			if string(got) != want {
				t.Fatalf("got %q, want %q", got, want)
			}
		}
	})
}
