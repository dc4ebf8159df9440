# Prometheus alert rules for Weir. The first two expect the scrape job to be named "weir".
# docs/deploy.md says what to do about each, and alerts_test.yaml shows when each fires.
groups:
  - name: weir
    rules:
      - alert: WeirDown
        expr: absent(up{job="weir"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No replica of Weir can be scraped.

      - alert: WeirReplicaDown
        expr: up{job="weir"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      - alert: WeirAdmitFailing
        expr: |
          sum by (job) (rate(weir_decisions_total{outcome="error"}[5m]))
            / sum by (job) (rate(weir_decisions_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of Admit calls end in an error."

      - alert: WeirAdmittingUnchecked
        expr: sum by (job) (rate(weir_decisions_total{outcome="degraded"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Requests are admitted without a full check of their limits, because a store does not answer.

      - alert: WeirAdmitSlow
        expr: |
          histogram_quantile(0.99, sum by (job, le) (rate(weir_call_duration_seconds_bucket{method=~"Admit|BatchAdmit"}[5m]))) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than 1% of Admit calls take over 100 ms.

      # The window is shorter than the wait, so that a single failure does not fire it.
      - alert: WeirLedgerFailing
        expr: sum by (job) (rate(weir_ledger_commit_failures_total[3m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Usage cannot be written to the ledger.

      - alert: WeirWebhooksLate
        expr: max by (job) (weir_webhook_lag_seconds) > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A webhook has been undelivered for more than 15 minutes.

      - alert: WeirWebhooksFailed
        expr: sum by (job, type) (increase(weir_webhook_attempts_total{outcome="failed"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Weir has given up on a webhook of the type {{ $labels.type }}.

      - alert: WeirUnreadableDocuments
        expr: weir_unreadable_documents > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read part of the configuration, and refuses calls to that workspace."

      - alert: WeirInternalFault
        expr: increase(weir_internal_faults_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has met a bug or damaged data. Its log has the details."

      - alert: WeirGroupNearLimit
        expr: max by (workspace, group, kind) (weir_group_utilization_ratio{kind=~"quota|budget"}) > 0.9
        for: 5m
        labels: {severity: info}
        annotations:
          summary: The group {{ $labels.group }} has used {{ $value | humanizePercentage }} of a {{ $labels.kind }}.
