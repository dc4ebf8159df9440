package pricelist

import (
	"cmp"
	"fmt"
	"slices"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// The kinds of note. ImportNote, in the API, says what each means.
const (
	Skipped = "skipped"
	Kept    = "kept"
	Free    = "free"
	Cheaper = "cheaper"
	Omitted = "omitted"
)

// Note is a remark on an entry.
type Note struct{ Kind, Detail string }

// maxNotes is the most of one kind on an entry, so that a reply is never much larger than its list.
const maxNotes = 16

func (e *Entry) note(kind, detail string) {
	note, others := Note{kind, fmt.Sprintf("%.100s", detail)}, 0
	for _, old := range e.Notes {
		if old.Kind == kind {
			others++
		}
	}
	if others < maxNotes && !slices.Contains(e.Notes, note) {
		e.Notes = append(e.Notes, note)
	}
}

func (e *Entry) skip(why string) { e.Price, e.Notes = nil, []Note{{Skipped, why}} }

// Section is the notes of one kind, arranged for people.
type Section struct {
	Kind, Title string
	// Models is how many have such a note.
	Models int
	// Groups has the most common detail first.
	Groups []Group
}

// Group is the models that have one note.
type Group struct {
	Detail string
	Slugs  []string
}

var sections = []Section{
	{Kind: Kept, Title: "Kept with another price than the list's"},
	{Kind: Skipped, Title: "Not imported"},
	{Kind: Free, Title: "Free, so no budget holds them back"},
	{Kind: Cheaper, Title: "Cheaper in Weir for some requests, since it cannot express these fields"},
	{Kind: Omitted, Title: "Dearer in Weir for some requests, since it cannot express these fields"},
}

// Arrange sorts an import's notes by kind, and then by detail.
func Arrange(notes []*weirv1.ImportNote) (all []Section) {
	for _, section := range sections {
		slugs, models := map[string][]string{}, map[string]bool{}
		for _, note := range notes {
			if note.Kind == section.Kind {
				slugs[note.Detail], models[note.Slug] = append(slugs[note.Detail], note.Slug), true
			}
		}
		for _, detail := range sorted(slugs) {
			section.Groups = append(section.Groups, Group{detail, slugs[detail]})
		}
		slices.SortStableFunc(section.Groups, func(a, b Group) int { return cmp.Compare(len(b.Slugs), len(a.Slugs)) })
		if section.Models = len(models); section.Models > 0 {
			all = append(all, section)
		}
	}
	return all
}
