package exchange

import (
	"cmp"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/internal/bounds"
	weir "github.com/weir-limits/weir/sdk/go"
)

// imageTokens is what is reserved for one generated image. No field caps it.
const imageTokens = 16_384

// A toolModel is a model that one of the request's tools runs, such as an image generator or an advisor. It is
// admitted and settled as a request of its own, so that the key's list of models, that model's limits and its
// price all apply.
type toolModel struct {
	// kind is the tool's, and index is its place in the request's tools.
	kind, slug string
	index      int
	uses       int64
	// limit bounds the output of one use, or is 0.
	limit  int64
	caches bool
	guard  *weir.Guard
}

func readToolModel(tool *fieldReader, kind string, index int, uses int64) toolModel {
	s := toolModel{kind: kind, index: index, uses: uses, slug: tool.text("model")}
	if s.slug == "" || strings.Contains(s.slug, ",") {
		tool.fail("model", "must name one model, so that its use can be charged")
	}
	if kind == advisor {
		s.limit, s.caches = tool.count(maxTokens), tool.fields.get("caching") != nil
		return s
	}
	s.limit = imageTokens
	if tool.count("frame_count") > 1 {
		tool.refuse("frame_count", multiplies)
	}
	if tool.text("output_format") == "svg" {
		tool.fail("output_format", "must not be svg, because another model writes those")
	}
	return s
}

// request asks for all that the tool's model may use.
func (s *toolModel) request(c *Request, main weir.Request) weir.Request {
	request := weir.Request{
		APIKey: main.APIKey, Group: main.Group, UserID: main.UserID, EndUser: main.EndUser, ClientIP: main.ClientIP,
		Model:           s.slug,
		InputTokens:     clampTokens(main.InputTokens * s.uses),
		MaxOutputTokens: clampTokens(s.limit * s.uses),
		FitOutput:       s.limit == 0,
		Choices:         s.uses,
		Extras:          &weirv1.Extras{CacheWrite: s.caches, CacheWrite_1H: s.caches && c.signs.cacheWrite1h},
		// The request's own reservation may be what this one would wait for.
		MaxQueueWait: -1,
	}
	if s.kind == imageGeneration {
		request.Extras.Uses = map[string]int64{imageGeneration: s.uses}
	}
	return request
}

// admitToolModel reserves what a tool's model may use, and holds the tool to what was granted.
func (x *Exchange) admitToolModel(s *toolModel, main weir.Request) (err error) {
	c := x.request
	if s.guard, err = x.client.Guard(x.upstream, s.request(c, main)); err != nil {
		return err
	}
	limited := s.guard.GetOutputLimited()
	s.limit = cmp.Or(s.limit, s.guard.GetMaxOutputTokens()/s.uses, bounds.UnknownModelOutput)
	if limited || s.guard.GetModel() != s.slug {
		c.edit("tools", editItem(c.fields.get("tools"), s.index, func(value jsontext.Value) jsontext.Value {
			tool, _ := parseObject(value)
			if tool.set("model", quote(s.guard.GetModel())); limited {
				tool.set(maxTokens, number(s.limit))
			}
			return tool.encode()
		}))
	}
	return nil
}

// settle charges what the reply reported for the tool, or else its estimate for each use that was seen.
func (s *toolModel) settle(reported weir.Usage, uses, input int64) {
	if reported.InputTokens == 0 && reported.OutputTokens == 0 {
		reported = weir.Usage{InputTokens: clampTokens(input * uses), OutputTokens: clampTokens(s.limit * uses)}
	}
	if s.kind == imageGeneration {
		reported.Uses = weir.UsesOf(map[string]int64{imageGeneration: uses})
	}
	s.guard.Report(reported)
	s.guard.Done(nil)
}
