package cli

import (
	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
	"github.com/weir-limits/weir/server/internal/config/warning"
)

// warnOf writes the warnings of a reply to standard error. Those about a file wait for their lines.
func (p *printer) warnOf(reply any) {
	_, ofFile := reply.(*weirv1.ApplyConfigResponse)
	if warns, ok := reply.(interface{ GetWarnings() warning.List }); ok && !ofFile {
		for _, w := range warns.GetWarnings() {
			p.remark("warning: %s", w.Message)
		}
	}
}

// warn writes the warnings about a file to standard error. It adds those that only the file's text shows,
// and returns them all.
func (s *source) warn(p *printer, file *policyfile.File, found warning.List) warning.List {
	for _, path := range file.EmptyKeyModels {
		w := warning.EmptyModels()[0]
		w.Param, w.Message = path+"."+w.Param, path+"."+w.Message
		found = append(found, w)
	}
	for _, w := range found {
		located := file.Locate(w.Param, w.Message)
		p.remark("%s: warning: %s", s.at(located), located.Message)
	}
	return found
}
