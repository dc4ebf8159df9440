package console

import (
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"net/http"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/edge/console/form"
)

// editor is a page with a form for one request.
type editor struct {
	page
	// Submit labels the button that saves, and Back is where cancelling leads.
	Submit, Back string
	// Note is shown above the inputs.
	Note string
	// Creating says that the record does not exist yet.
	Creating bool
	// Slugs and Tiers are offered as the person types.
	Slugs, Tiers []string

	Form *form.Form
	// Version identifies the record as it was when the form was opened.
	Version string
	// CanPreview says that the edit can be tried on past requests, and Preview is the result.
	CanPreview bool
	Preview    *preview
}

// presets are what a new row starts with, by the name that its button gives.
var presets = map[string]map[string]string{
	"blank":    {},
	"rate":     {"type": "REQUEST", "unit": "MINUTE"},
	"quota":    {"type": "TOKEN", "unit": "DAY"},
	"budget":   {"type": "COST", "unit": "MONTH"},
	"credit":   {"type": "COST", "unit": "TOTAL", "threshold": "0"},
	"office":   scheduled("* 9-16 * * 1-5"),
	"nights":   scheduled("* 22-23,0-5 * * *"),
	"weekends": scheduled("* * * * 0,6"),
	"dates":    scheduled(""),
}

func scheduled(cron string) map[string]string {
	return map[string]string{"cron": cron, "limits[0].type": "REQUEST", "limits[0].unit": "MINUTE"}
}

var errOvertaken = &fault.Error{Kind: fault.Closed, Message: "Someone changed this after you opened the form. " +
	"Open the form in another tab to see their change, or save again to replace it with yours."}

// edit shows a form, adds or removes one of its rows, previews it or saves it. stored is the request that
// would leave things as they are, and save answers the visit if it succeeds.
func edit[M proto.Message](v *visit, e editor, stored M, save func(M) error) (err error) {
	encoded, err := proto.MarshalOptions{Deterministic: true}.Marshal(stored)
	if err != nil {
		return fault.Field("id", "must be valid UTF-8")
	}
	sum := sha256.Sum256(encoded)
	version := hex.EncodeToString(sum[:8])
	e.Form, e.Version, e.CanPreview = form.Of(stored), version, v.canPreview(stored)

	if v.r.Method == http.MethodPost {
		if e.Form, err = form.Parse(v.inputs); err != nil {
			return err
		}
		var refused error
		request := stored.ProtoReflect().New().Interface().(M)
		switch action := strings.Fields(v.inputs["_do"]); {
		case e.CanPreview && v.inputs["_do"] == "preview":
			if e.Version, refused = v.inputs["_version"], e.Form.Decode(request); refused == nil {
				e.Preview, refused = previewOf(v, request, save)
			}
		case len(action) > 0:
			e.Version, err = v.inputs["_version"], changeRows(e.Form, action)
		case !e.Creating && v.inputs["_version"] != version:
			refused = errOvertaken
		default:
			if refused = e.Form.Decode(request); refused == nil {
				if refused = save(request); refused == nil {
					return nil
				}
			}
		}
		if err != nil {
			return err
		}
		if refused != nil {
			e.status, _ = v.api.Explain(v.ctx, refused)
			e.Form.Blame(v.withCeiling(refused))
		}
	}
	// Only a group's form names models, and an import may have brought thousands.
	if e.template == "group-form" {
		for model := range v.workspace.Models() {
			e.Slugs = append(e.Slugs, model.Spec.Slug)
		}
		if top := v.workspace.AnyGroup(v.workspace.Top); top != nil {
			e.Slugs = slices.Sorted(maps.Keys(top.Scope.Models))
		}
	}
	e.Data = &e
	return v.render(e.page)
}

// changeRows does what a button asks: "add LIST PRESET" or "remove ROW".
func changeRows(f *form.Form, action []string) error {
	switch {
	case len(action) == 3 && action[0] == "add":
		return f.Add(action[1], presets[action[2]])
	case len(action) == 2 && action[0] == "remove":
		return f.Remove(action[1])
	}
	return form.ErrMalformed
}

// confirmation is a page that asks before something final.
type confirmation struct {
	page
	Warning, Submit, Back string
}

// confirm asks, or once the person has agreed, calls act.
func confirm(v *visit, c confirmation, act func() error) error {
	if v.r.Method == http.MethodPost {
		return act()
	}
	c.template, c.Data = "confirm", &c
	return v.render(c.page)
}
