package catalog

import "github.com/weir-limits/weir/server/internal/core/policy"

// HasTotalsPerSubject reports whether the workspace has a limit with the unit TOTAL on each end user, and whether
// it has one on each address. If its configuration cannot be read, both answers are true.
func (w *Workspace) HasTotalsPerSubject() (endUsers, addresses bool) {
	endUsers, addresses = w.err != nil, w.err != nil
	look := func(scope *policy.Scope) {
		byEndUser, byAddress := scope.HasTotalsPerSubject()
		endUsers, addresses = endUsers || byEndUser, addresses || byAddress
	}
	for group := range valuesWithPrefix(&w.groupsInOrder, "") {
		look(group.Scope)
	}
	for key := range valuesWithPrefix(&w.keysByGroup, "") {
		look(key.Scope)
	}
	for user := range w.Users() {
		look(user.scope)
	}
	for model := range w.Models() {
		look(model.scope)
	}
	for record := range valuesWithPrefix(&w.endUsers, "") {
		endUsers = endUsers || policy.AnyTotal(record.record.Limits)
	}
	return endUsers, addresses
}
