package api

import (
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/core/auth"
	"github.com/weir-limits/weir/server/internal/core/catalog"
)

const modelsPath = "/v1/gateway/models"

// addRoutes is the one table of methods: the RPC, the scopes that may call it, its REST route, its
// handler, and how it confines a group's token. A line that does not say refuses such tokens.
// After a change, "make generate" writes the OpenAPI document again.
func (a *API) addRoutes() {
	const (
		look    = auth.Read | auth.Manage
		groups  = "/v1/gateway/groups"
		group   = groups + "/{group_id}"
		key     = group + "/api_keys/{prefix}"
		endUser = group + "/end_users/{end_user}"
		user    = "/v1/gateway/users/{user_id}"
		model   = modelsPath + "/{slug...}"
	)

	admit := add(a, rpc.AdmissionServiceAdmitProcedure, auth.Admit, "POST /v1/admit", a.admit)
	admit.MaxBody, admit.Denies = maxAdmissionBody, true
	add(a, rpc.AdmissionServiceSettleProcedure, auth.Admit, "POST /v1/settle", a.settle).MaxBody = maxAdmissionBody
	renew := add(a, rpc.AdmissionServiceRenewProcedure, auth.Admit, "POST /v1/renew", a.renew)
	renew.MaxBody, renew.Denies = maxAdmissionBody, true
	add(a, rpc.AdmissionServiceBatchAdmitProcedure, auth.Admit, "", a.batchAdmit).MaxBody = maxBatchBody
	add(a, rpc.AdmissionServiceBatchSettleProcedure, auth.Admit, "", a.batchSettle).MaxBody = maxBatchBody
	add(a, rpc.AdmissionServiceListAllowedModelsProcedure, auth.Admit, "", a.listAllowedModels).MaxBody = maxAdmissionBody

	add(a, rpc.WorkspaceServiceCreateWorkspaceProcedure, auth.Operate, "POST /v1/workspaces", a.createWorkspace)
	add(a, rpc.WorkspaceServiceListWorkspacesProcedure, auth.Operate, "GET /v1/workspaces", a.listWorkspaces)
	add(a, rpc.WorkspaceServiceGetWorkspaceProcedure, look, "GET /v1/workspace", a.getWorkspace).confined(byView)
	add(a, rpc.WorkspaceServiceUpdateWorkspaceProcedure, auth.Manage, "PATCH /v1/workspace", writing(a, updateWorkspace))
	add(a, rpc.WorkspaceServiceCreateTokenProcedure, auth.Manage, "POST /v1/tokens", writing(a, (*catalog.Tx).CreateToken)).confined(byTx)
	add(a, rpc.WorkspaceServiceListTokensProcedure, auth.Manage, "GET /v1/tokens", reading(a, listTokens)).confined(byView)
	add(a, rpc.WorkspaceServiceRevokeTokenProcedure, auth.Manage, "DELETE /v1/tokens/{token_id}", writing(a, revokeToken)).confined(byTx)

	add(a, rpc.GroupServiceCreateGroupProcedure, auth.Manage, "POST "+groups, writing(a, createGroup)).confined(byTx)
	add(a, rpc.GroupServiceListGroupsProcedure, look, "GET "+groups, reading(a, listGroups)).confined(byView)
	add(a, rpc.GroupServiceGetGroupProcedure, look, "GET "+group, reading(a, getGroup)).confined(byView)
	add(a, rpc.GroupServiceUpdateGroupProcedure, auth.Manage, "PATCH "+group, writing(a, updateGroup)).confined(byTx)
	add(a, rpc.GroupServiceMoveGroupProcedure, auth.Manage, "POST "+group+"/move", writing(a, moveGroup)).confined(byTx)
	add(a, rpc.GroupServiceDeleteGroupProcedure, auth.Manage, "DELETE "+group, writing(a, deleteGroup)).confined(byTx)
	add(a, rpc.GroupServiceGetGroupUsageProcedure, look, "GET "+group+"/usage", a.getGroupUsage).confined(byView)

	add(a, rpc.KeyServiceCreateKeyProcedure, auth.Manage, "POST "+group+"/api_keys", a.createKey).confined(byTx).keepsBody = true
	add(a, rpc.KeyServiceRegisterKeyProcedure, auth.Manage, "POST "+group+"/api_keys/register", a.registerKey).confined(byTx).signed()
	add(a, rpc.KeyServiceImportKeysProcedure, auth.Manage, "POST /v1/gateway/api_keys/import", a.importKeys).confined(byTx).signed().MaxBody = maxKeysBody
	add(a, rpc.KeyServiceFindKeyProcedure, look, "POST /v1/gateway/api_keys/find", reading(a, findKey)).confined(byView)
	add(a, rpc.KeyServiceSearchKeysProcedure, look, "POST /v1/gateway/api_keys/search", a.searchKeys).confined(byView)
	add(a, rpc.KeyServiceListKeysProcedure, look, "GET "+group+"/api_keys", reading(a, listKeys)).confined(byView)
	add(a, rpc.KeyServiceGetKeyProcedure, look, "GET "+key, reading(a, getKey)).confined(byView)
	add(a, rpc.KeyServiceUpdateKeyProcedure, auth.Manage, "PATCH "+key, writing(a, updateKey)).confined(byTx)
	add(a, rpc.KeyServiceRotateKeyProcedure, auth.Manage, "POST "+key+"/rotate", writing(a, rotateKey)).confined(byTx)
	add(a, rpc.KeyServiceMoveKeyProcedure, auth.Manage, "POST "+groups+"/{from_group_id}/api_keys/{prefix}/move", writing(a, moveKey)).confined(byTx)
	add(a, rpc.KeyServiceRevokeKeyProcedure, auth.Manage, "DELETE "+key, writing(a, revokeKey)).confined(byTx)

	add(a, rpc.EndUserServicePutEndUserProcedure, auth.Manage, "PUT "+endUser, writing(a, putEndUser)).confined(byTx)
	add(a, rpc.EndUserServiceUpdateEndUserProcedure, auth.Manage, "PATCH "+endUser, writing(a, updateEndUser)).confined(byTx)
	add(a, rpc.EndUserServiceListEndUsersProcedure, look, "GET "+group+"/end_users", reading(a, listEndUsers)).confined(byView)
	add(a, rpc.EndUserServiceGetEndUserProcedure, look, "GET "+endUser, reading(a, getEndUser)).confined(byView)
	add(a, rpc.EndUserServiceDeleteEndUserProcedure, auth.Manage, "DELETE "+endUser, writing(a, deleteEndUser)).confined(byTx)

	add(a, rpc.UserServicePutUserProcedure, auth.Manage, "PUT "+user, writing(a, putUser))
	add(a, rpc.UserServiceUpdateUserProcedure, auth.Manage, "PATCH "+user, writing(a, updateUser))
	add(a, rpc.UserServiceListUsersProcedure, look, "GET /v1/gateway/users", reading(a, listUsers))
	add(a, rpc.UserServiceGetUserProcedure, look, "GET "+user, reading(a, getUser))
	add(a, rpc.UserServiceDeleteUserProcedure, auth.Manage, "DELETE "+user, writing(a, deleteUser))

	add(a, rpc.ModelServicePutModelProcedure, auth.Manage, "PUT "+model, writing(a, putModel))
	add(a, rpc.ModelServiceListModelsProcedure, look, "GET "+modelsPath, reading(a, listModels))
	add(a, rpc.ModelServiceGetModelProcedure, look, "GET "+model, reading(a, getModel))
	add(a, rpc.ModelServiceDeleteModelProcedure, auth.Manage, "DELETE "+model, writing(a, deleteModel))
	add(a, rpc.PriceServiceImportPricesProcedure, auth.Manage, "POST /v1/prices/import", a.importPrices).MaxBody = maxImportBody

	add(a, rpc.GrantServiceCreateGrantProcedure, auth.Manage, "POST /v1/gateway/grants", a.createGrant).confined(byTx)
	add(a, rpc.GrantServiceListGrantsProcedure, look, "GET /v1/gateway/grants", reading(a, listGrants)).confined(byView)
	add(a, rpc.GrantServiceGetGrantProcedure, look, "GET /v1/gateway/grants/{grant_id}", reading(a, getGrant)).confined(byView)
	add(a, rpc.GrantServiceWithdrawGrantProcedure, auth.Manage, "DELETE /v1/gateway/grants/{grant_id}", writing(a, withdrawGrant)).confined(byTx)

	const providers = "/v1/identity_providers"
	add(a, rpc.IdentityProviderServicePutIdentityProviderProcedure, auth.Manage, "PUT "+providers+"/{name}", writing(a, putProvider))
	add(a, rpc.IdentityProviderServiceListIdentityProvidersProcedure, look, "GET "+providers, reading(a, listProviders))
	add(a, rpc.IdentityProviderServiceGetIdentityProviderProcedure, look, "GET "+providers+"/{name}", reading(a, getProvider))
	add(a, rpc.IdentityProviderServiceDeleteIdentityProviderProcedure, auth.Manage, "DELETE "+providers+"/{name}", writing(a, deleteProvider))

	add(a, rpc.ConfigServiceApplyConfigProcedure, auth.Manage, "POST /v1/config/apply", writing(a, applyConfig)).confined(byTx).MaxBody = maxConfigBody
	add(a, rpc.ConfigServiceExportConfigProcedure, look, "GET /v1/config", reading(a, exportConfig)).confined(byView)
	// What a replay denies depends on every group's limits and traffic, so a group's token could probe them.
	a.simulates(add(a, rpc.ConfigServiceSimulateConfigProcedure, look, "POST /v1/config/simulate", a.simulateConfig))
	a.simulates(add(a, rpc.ConfigServiceWatchSimulationProcedure, look, "", a.watchSimulation))

	add(a, rpc.BillingServiceListBillingEventsProcedure, look, "GET /v1/gateway/events", a.listBillingEvents).confined(byPath)
	add(a, rpc.WebhookServiceListDeliveriesProcedure, look, "GET /v1/webhooks/deliveries", a.listDeliveries)
	add(a, rpc.WebhookServiceResendDeliveryProcedure, auth.Manage, "POST /v1/webhooks/deliveries/{delivery_id}/resend", a.resendDelivery)

	add(a, rpc.CounterServiceListCountersProcedure, auth.Read, "GET /v1/rate-limits/counters", a.listCounters).confined(byView)
	add(a, rpc.CounterServiceListFullestProcedure, auth.Read, "GET /v1/rate-limits/fullest", inTurn(a, a.listFullest)).confined(byView)
	add(a, rpc.AnalyticsServiceGetTimeseriesProcedure, auth.Read, "GET /v1/rate-limits/timeseries", inTurn(a, a.getTimeseries)).confined(byPath)
	add(a, rpc.AnalyticsServiceListEventsProcedure, auth.Read, "GET /v1/rate-limits/events", inTurn(a, a.listEvents)).confined(byPath)
	add(a, rpc.AnalyticsServiceListTopProcedure, auth.Read, "GET /v1/rate-limits/topn", inTurn(a, a.listTop)).confined(byPath)
	add(a, rpc.AnalyticsServiceListUsageProcedure, auth.Read, "GET /v1/rate-limits/usage", inTurn(a, a.listUsage)).confined(byPath)
	add(a, rpc.AnalyticsServiceListRecommendationsProcedure, auth.Read, "GET /v1/rate-limits/recommendations", inTurn(a, a.listRecommendations)).confined(byView)
	add(a, rpc.AnalyticsServiceListDenialsProcedure, auth.Read, "GET /v1/rate-limits/denials", inTurn(a, a.listDenials)).confined(byPath)
	add(a, rpc.AnalyticsServiceListRequestsProcedure, auth.Read, "GET /v1/rate-limits/requests", a.listRequests).confined(byPath)
	add(a, rpc.CounterServiceDryRunProcedure, auth.Read, "POST /v1/rate-limits/dry-run", a.dryRun).confined(byView).MaxBody = maxAdmissionBody
	add(a, rpc.AuditServiceListAuditEntriesProcedure, auth.Manage, "GET /v1/audit-log", a.listAuditEntries).confined(byView)
}
