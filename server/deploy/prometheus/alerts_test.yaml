# Run with: promtool test rules server/deploy/prometheus/alerts_test.yaml
rule_files: [alerts.yaml]
tests:
  - name: a healthy installation with brief troubles fires nothing
    interval: 1m
    input_series:
      - {series: 'up{job="weir", instance="a"}', values: 1x30}
      - {series: 'up{job="weir", instance="b"}', values: 1x10 0 0 1x18}
      - {series: 'weir_decisions_total{job="weir", outcome="allowed"}', values: 0+100x30}
      - {series: 'weir_decisions_total{job="weir", outcome="denied"}', values: 0+900x30}
      - {series: 'weir_decisions_total{job="weir", outcome="error"}', values: 0+40x30}
      - {series: 'weir_decisions_total{job="weir", outcome="degraded"}', values: 7x30}
      - {series: 'weir_call_duration_seconds_bucket{job="weir", method="Admit", le="0.1"}', values: 0+995x30}
      - {series: 'weir_call_duration_seconds_bucket{job="weir", method="Admit", le="0.25"}', values: 0+1000x30}
      - {series: 'weir_call_duration_seconds_bucket{job="weir", method="Admit", le="+Inf"}', values: 0+1000x30}
      - {series: 'weir_ledger_commit_failures_total{job="weir"}', values: 0x10 1x19}
      - {series: 'weir_webhook_lag_seconds{job="weir", instance="a"}', values: 600x30}
      - {series: 'weir_webhook_lag_seconds{job="weir", instance="b"}', values: 600x30}
      - {series: 'weir_webhook_attempts_total{job="weir", type="LIMIT_ALERT", outcome="retried"}', values: 0+1x30}
      - {series: 'weir_unreadable_documents{job="weir", instance="a"}', values: 0x30}
      - {series: 'weir_internal_faults_total{job="weir", instance="a"}', values: 3x30}
      - {series: 'weir_group_utilization_ratio{workspace="default", group="acme", kind="rate"}', values: 1x30}
      - {series: 'weir_group_utilization_ratio{workspace="default", group="acme", kind="budget"}', values: 0.9x30}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', eval_time: 30m, exp_samples: []}

  - name: one replica goes, and then the other
    interval: 1m
    input_series:
      - {series: 'up{job="weir", instance="a"}', values: 0x20}
      - {series: 'up{job="weir", instance="b"}', values: 1x9 0x10}
    alert_rule_test:
      - alertname: WeirReplicaDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: weir, instance: a}
            exp_annotations: {summary: a cannot be scraped.}
      - {alertname: WeirDown, eval_time: 9m, exp_alerts: []}
      - alertname: WeirDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No replica of Weir can be scraped.}

  - name: the stores are in trouble
    interval: 1m
    input_series:
      - {series: 'weir_decisions_total{job="weir", outcome="degraded"}', values: 0+90x20}
      - {series: 'weir_decisions_total{job="weir", outcome="error"}', values: 0+10x20}
      - {series: 'weir_call_duration_seconds_bucket{job="weir", method="BatchAdmit", le="0.1"}', values: 0+98x20}
      - {series: 'weir_call_duration_seconds_bucket{job="weir", method="BatchAdmit", le="0.25"}', values: 0+100x20}
      - {series: 'weir_call_duration_seconds_bucket{job="weir", method="BatchAdmit", le="+Inf"}', values: 0+100x20}
      - {series: 'weir_ledger_commit_failures_total{job="weir"}', values: 0+1x20}
    alert_rule_test:
      - alertname: WeirAdmitFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: weir}
            exp_annotations: {summary: 10% of Admit calls end in an error.}
      - alertname: WeirAdmittingUnchecked
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: weir}
            exp_annotations: {summary: "Requests are admitted without a full check of their limits, because a store does not answer."}
      - alertname: WeirAdmitSlow
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: weir}
            exp_annotations: {summary: More than 1% of Admit calls take over 100 ms.}
      - alertname: WeirLedgerFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: weir}
            exp_annotations: {summary: Usage cannot be written to the ledger.}

  - name: a receiver of webhooks is down
    interval: 1m
    input_series:
      - {series: 'weir_webhook_lag_seconds{job="weir", instance="a"}', values: 0+60x30}
      - {series: 'weir_webhook_lag_seconds{job="weir", instance="b"}', values: 0+60x30}
      - {series: 'weir_webhook_attempts_total{job="weir", type="API_BILLING_USAGE", outcome="failed"}', values: 0x25 1x4}
    alert_rule_test:
      - alertname: WeirWebhooksLate
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, job: weir}
            exp_annotations: {summary: A webhook has been undelivered for more than 15 minutes.}
      - alertname: WeirWebhooksFailed
        eval_time: 27m
        exp_alerts:
          - exp_labels: {severity: warning, job: weir, type: API_BILLING_USAGE}
            exp_annotations: {summary: Weir has given up on a webhook of the type API_BILLING_USAGE.}

  - name: data is damaged
    interval: 1m
    input_series:
      - {series: 'weir_unreadable_documents{job="weir", instance="a"}', values: 1x5}
      - {series: 'weir_internal_faults_total{job="weir", instance="a"}', values: 0 0 1x3}
    alert_rule_test:
      - alertname: WeirUnreadableDocuments
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: weir, instance: a}
            exp_annotations: {summary: "a cannot read part of the configuration, and refuses calls to that workspace."}
      - alertname: WeirInternalFault
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: weir, instance: a}
            exp_annotations: {summary: a has met a bug or damaged data. Its log has the details.}

  - name: a budget that two replicas report fires once
    interval: 1m
    input_series:
      - {series: 'weir_group_utilization_ratio{instance="a", workspace="default", group="acme", kind="budget"}', values: 0.95x10}
      - {series: 'weir_group_utilization_ratio{instance="b", workspace="default", group="acme", kind="budget"}', values: 0.95x10}
    alert_rule_test:
      - alertname: WeirGroupNearLimit
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: info, workspace: default, group: acme, kind: budget}
            exp_annotations: {summary: The group acme has used 95% of a budget.}
