package console

import (
	"net/url"

	"google.golang.org/protobuf/types/known/fieldmaskpb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
)

// receiver is a webhook's URL without the parts that may hold a secret.
func receiver(webhook string) string {
	parsed, err := url.Parse(webhook)
	if err != nil || parsed.Host == "" {
		return ""
	}
	return parsed.Scheme + "://" + parsed.Host
}

func (v *visit) settings() (*weirv1.Workspace, error) {
	found, err := call[*weirv1.GetWorkspaceResponse](v, rpc.WorkspaceServiceGetWorkspaceProcedure, &weirv1.GetWorkspaceRequest{})
	return found.GetWorkspace(), err
}

func listDeliveries(v *visit) error {
	settings, err := v.settings()
	if err != nil {
		return err
	}
	request := &weirv1.ListDeliveriesRequest{Cursor: v.query("cursor")}
	show, choices := v.choose("show", "failures", "failures", "Failures", "all", "All")
	if show == "failures" {
		request.Status = []weirv1.DeliveryStatus{weirv1.DeliveryStatus_DELIVERY_STATUS_RETRYING, weirv1.DeliveryStatus_DELIVERY_STATUS_FAILED}
	}
	found, err := call[*weirv1.ListDeliveriesResponse](v, rpc.WebhookServiceListDeliveriesProcedure, request)
	if err != nil {
		return err
	}
	return v.render(page{template: "webhooks", Title: "Webhooks", Section: "/webhooks", Data: map[string]any{
		"Billing": receiver(settings.GetBillingWebhookUrl()), "Alerts": receiver(settings.GetAlertWebhookUrl()), "Show": show, "Choices": choices,
		"Deliveries": listing[*weirv1.Delivery]{found.Items, v.paging("cursor", found.Pagination)},
	}})
}

func resendDelivery(v *visit) error {
	_, err := call[*weirv1.ResendDeliveryResponse](v, rpc.WebhookServiceResendDeliveryProcedure, &weirv1.ResendDeliveryRequest{DeliveryId: v.inputs["delivery_id"]})
	return v.done(err, "resent", address("/webhooks", "show", v.inputs["show"]))
}

func editWebhooks(v *visit) error {
	settings, err := v.settings()
	if err != nil {
		return err
	}
	e := editor{page: page{template: "webhooks-form", Title: "Webhook settings", Section: "/webhooks", Crumbs: []link{{"Webhooks", "/webhooks"}}}, Submit: "Save changes", Back: "/webhooks"}
	stored := &weirv1.UpdateWorkspaceRequest{BillingWebhookUrl: settings.BillingWebhookUrl, AlertWebhookUrl: settings.AlertWebhookUrl, WebhookSecret: settings.WebhookSecret}
	return edit(v, e, stored, func(request *weirv1.UpdateWorkspaceRequest) error {
		request.UpdateMask = &fieldmaskpb.FieldMask{Paths: []string{"billing_webhook_url", "alert_webhook_url", "webhook_secret"}}
		_, err := call[*weirv1.UpdateWorkspaceResponse](v, rpc.WorkspaceServiceUpdateWorkspaceProcedure, request)
		return v.done(err, "saved", e.Back)
	})
}
