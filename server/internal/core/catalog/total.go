package catalog

import "github.com/weir-limits/weir/server/internal/core/policy"

// CountsEachForGood reports whether any limit of the workspace counts each end user, and each address,
// with the unit TOTAL. In doubt it says that one does.
func (w *Workspace) CountsEachForGood() (endUsers, addresses bool) {
	endUsers, addresses = w.err != nil, w.err != nil
	look := func(scope *policy.Scope) {
		byEndUser, byAddress := scope.CountsEachForGood()
		endUsers, addresses = endUsers || byEndUser, addresses || byAddress
	}
	for group := range under(&w.groupsInOrder, "") {
		look(group.Scope)
	}
	for key := range under(&w.keysByGroup, "") {
		look(key.Scope)
	}
	for user := range w.Users() {
		look(user.scope)
	}
	for model := range w.Models() {
		look(model.scope)
	}
	for record := range under(&w.endUsers, "") {
		endUsers = endUsers || policy.AnyTotal(record.record.Limits)
	}
	return endUsers, addresses
}
