-- +goose Up

-- A row lists the requests of one workspace that one commit of the ledger settled. It is written in
-- that commit, and deleted in the one that makes deliveries of it.
CREATE TABLE billing_outbox (
    seq          integer  PRIMARY KEY,
    workspace_id text  NOT NULL,
    -- For each request, big-endian: admitted_us in 8 bytes, nonce in 8, and the size of its texts in 4.
    requests     blob  NOT NULL
);

CREATE TABLE webhook_deliveries (
    seq          integer  PRIMARY KEY,
    id           text     NOT NULL UNIQUE,
    workspace_id text     NOT NULL,
    -- The numbers of DeliveryType and DeliveryStatus.
    type         smallint NOT NULL,
    status       smallint NOT NULL,
    -- A policy's URL, or empty for the workspace's.
    url          text     NOT NULL,
    -- The same for all deliveries of one workspace, type and url.
    lane         text     NOT NULL,
    summary      text     NOT NULL,
    -- An alert's body, or requests as billing_outbox lists them.
    payload      blob     NOT NULL,
    created_ms   bigint   NOT NULL,
    -- When the next attempt may begin: the end of a back-off or of a claim. Null if there is none.
    due_ms       bigint,
    -- Names the attempt in progress, or is 0.
    claim        bigint   NOT NULL DEFAULT 0,
    attempts     integer  NOT NULL DEFAULT 0,
    -- The failed attempts since it was made or resent, and when the first of them ended.
    failures     integer  NOT NULL DEFAULT 0,
    failing_ms   bigint   NOT NULL DEFAULT 0,
    attempted_ms bigint,
    receiver     text     NOT NULL DEFAULT '',
    last_error   text     NOT NULL DEFAULT '',
    -- When the row may be deleted. Null while due_ms is set.
    prune_ms     bigint
);
CREATE INDEX webhook_deliveries_due ON webhook_deliveries (lane, due_ms) WHERE due_ms IS NOT NULL;
CREATE INDEX webhook_deliveries_age ON webhook_deliveries (created_ms) WHERE due_ms IS NOT NULL;
CREATE INDEX webhook_deliveries_prune ON webhook_deliveries (prune_ms) WHERE prune_ms IS NOT NULL;
CREATE INDEX webhook_deliveries_list ON webhook_deliveries (workspace_id, status, type, seq);

-- A row says that an alert has been made, so that no replica makes it again.
CREATE TABLE webhook_alerts (
    alert_key      text   PRIMARY KEY,
    quiet_until_ms bigint NOT NULL
);
CREATE INDEX webhook_alerts_prune ON webhook_alerts (quiet_until_ms);
