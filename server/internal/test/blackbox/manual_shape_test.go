package blackbox

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// filesMatching lists the repository's own files whose paths match a pattern.
func filesMatching(t *testing.T, pattern string) (files []string) {
	wanted := regexp.MustCompile(pattern)
	check(t, fs.WalkDir(os.DirFS(repository), ".", func(file string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || file == ".":
			return err
		case !entry.IsDir():
			if wanted.MatchString(file) {
				files = append(files, file)
			}
		case entry.Name()[0] == '.' || slices.Contains([]string{"node_modules", "testdata", "dist", "build", "__pycache__"}, entry.Name()):
			return fs.SkipDir
		}
		return nil
	}))
	if len(files) == 0 {
		t.Fatalf("no file matches %s", pattern)
	}
	return files
}

func allPages(t *testing.T) []string { return filesMatching(t, `\.md$`) }

var (
	pageLink    = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	codeSpan    = regexp.MustCompile("`[^`\n]*`")
	pageHeading = regexp.MustCompile(`(?m)^#+ (.*)$`)
	namedAnchor = regexp.MustCompile(`<a id="([^"]+)">`)
	notInAnchor = regexp.MustCompile(`[^\pL\pN _-]`)
)

func linksOf(text string) (targets []string) {
	for _, found := range pageLink.FindAllStringSubmatch(codeSpan.ReplaceAllString(fenced.ReplaceAllString(text, ""), ""), -1) {
		targets = append(targets, found[1])
	}
	return targets
}

// anchorsOf names a page's headings as GitHub does, and adds the anchors that the page names itself.
func anchorsOf(text string) (anchors []string) {
	seen := map[string]int{}
	for _, found := range pageHeading.FindAllStringSubmatch(fenced.ReplaceAllString(text, ""), -1) {
		words := notInAnchor.ReplaceAllString(pageLink.ReplaceAllString(found[1], ""), "")
		anchor := strings.ToLower(strings.ReplaceAll(words, " ", "-"))
		if seen[anchor]++; seen[anchor] > 1 {
			anchor = fmt.Sprint(anchor, "-", seen[anchor]-1)
		}
		anchors = append(anchors, anchor)
	}
	for _, found := range namedAnchor.FindAllStringSubmatch(text, -1) {
		anchors = append(anchors, found[1])
	}
	return anchors
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	t.Parallel()
	pages, anchors := allPages(t), map[string][]string{}
	for _, page := range pages {
		anchors[page] = anchorsOf(readPage(t, page))
	}
	for _, page := range pages {
		for _, target := range linksOf(readPage(t, page)) {
			if strings.Contains(target, "://") {
				continue
			}
			file, anchor, _ := strings.Cut(target, "#")
			if file == "" {
				file = path.Base(page)
			}
			file = path.Join(path.Dir(page), file)
			if _, err := fs.Stat(os.DirFS(repository), file); err != nil {
				t.Errorf("%s links to %s, which does not exist", page, target)
			} else if anchor != "" && !slices.Contains(anchors[file], anchor) {
				t.Errorf("%s links to %s, which has no such heading", page, target)
			}
		}
	}
}

func TestTheManualsContentsListEveryPage(t *testing.T) {
	t.Parallel()
	_, table, _ := strings.Cut(readPage(t, "README.md"), "\n## Manual\n")
	listed := linksOf(table)
	for _, page := range allPages(t) {
		if page != "README.md" && !slices.Contains(listed, page) {
			t.Errorf("the table in README.md leaves out %s", page)
		}
	}
}

func TestTheManualsTourNamesRealFiles(t *testing.T) {
	t.Parallel()
	named := regexp.MustCompile("`((?:base|store|core|config|report|edge|test)/[^`]+)`")
	for _, found := range named.FindAllStringSubmatch(readPage(t, "docs/architecture.md")+readPage(t, "docs/contributing.md"), -1) {
		if _, err := os.Stat(repository + "/server/internal/" + found[1]); err != nil {
			t.Errorf("the pages for contributors name a file that is gone: %v", err)
		}
	}
}

// Every sh block without a comment is run. This finds the shell examples that would slip past that.
func TestTheManualsExamplesAreRunOrExcused(t *testing.T) {
	t.Parallel()
	byFolder := map[string]string{}
	for _, file := range filesMatching(t, `(_test\.go|\.test\.js|/test_\w+\.py)$`) {
		byFolder[path.Dir(file)] += readPage(t, file)
	}
	tests := slices.Collect(maps.Values(byFolder))
	for _, page := range allPages(t) {
		text := readPage(t, page)
		if rest := fenced.ReplaceAllString(text, ""); strings.Contains(rest, "```") || strings.Contains(rest, "~~~") {
			t.Errorf("%s has a block that the tests cannot see; begin its fence a line, with backticks and one word", page)
		}
		for _, b := range blocksOf(text) {
			first, _, _ := strings.Cut(b.text, "\n")
			runsIt := func(source string) bool {
				return strings.Contains(source, b.note) && strings.Contains(source, path.Base(page))
			}
			switch {
			case b.mark == "run by" && !slices.ContainsFunc(tests, runsIt):
				t.Errorf("%s says that %s runs %q, but no folder of tests names both it and the page", page, b.note, first)
			case b.mark == "" && slices.Contains([]string{"", "bash", "shell", "zsh", "console"}, b.language):
				t.Errorf("%s: no test runs %q; make it an sh block, or excuse it as docs/contributing.md says", page, first)
			}
		}
	}
}
