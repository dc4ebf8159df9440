-- +goose Up

-- A block stands for a run of consecutive rows of the ledger, up to until_us, which is excluded. Its bits are a
-- Bloom filter of the values that the rows are searched by. Blocks are folded like roll-ups.
CREATE TABLE ledger_blocks (
    start_us     bigint NOT NULL,
    until_us     bigint NOT NULL,
    workspace_id text   NOT NULL,
    bits         blob   NOT NULL,
    PRIMARY KEY (workspace_id, start_us)
);

-- This finds the entry before another of the same document.
CREATE INDEX audit_log_by_document ON audit_log (workspace_id, kind, id, position);

-- Why a known key was refused: expired, revoked or replaced.
ALTER TABLE events ADD COLUMN reason text NOT NULL DEFAULT '';
