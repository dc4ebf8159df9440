-- +goose Up

-- The one row of installation is locked by every management write, which puts them in order.
CREATE TABLE installation (
    singleton   integer PRIMARY KEY CHECK (singleton = 1),
    id          text   NOT NULL,
    signing_key bytea  NOT NULL,
    version     bigint NOT NULL
);

-- A document is a workspace, token, group, key, end user, user or model, as JSON. A deleted one
-- stays as a tombstone, so that replicas can catch up by version.
CREATE TABLE documents (
    workspace_id text   NOT NULL,
    kind         text   NOT NULL,
    id           text   NOT NULL,
    version      bigint NOT NULL,
    body         text   NOT NULL,
    PRIMARY KEY (workspace_id, kind, id)
);
CREATE INDEX documents_by_version ON documents (version);

-- A row says who changed a document, and what it then held, without secrets.
CREATE TABLE audit_log (
    workspace_id text   NOT NULL,
    position     bigint NOT NULL,
    at_ms        bigint NOT NULL,
    actor        text   NOT NULL,
    action       text   NOT NULL,
    kind         text   NOT NULL,
    id           text   NOT NULL,
    spec         text   NOT NULL,
    PRIMARY KEY (workspace_id, position)
);
