-- name: schema_version
SELECT max(version_id) FROM schema_migrations

-- name: installation
SELECT id FROM installation

-- name: sums
-- The cost is in two parts, which one integer could not hold.
SELECT CAST(coalesce(sum(input_tokens), 0) AS bigint), CAST(coalesce(sum(output_tokens), 0) AS bigint),
    CAST(coalesce(sum(cost_nanos / 1000000000), 0) AS bigint), CAST(coalesce(sum(cost_nanos % 1000000000), 0) AS bigint)
FROM ledger

-- name: folder_tables
SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT GLOB 'sqlite_*' ORDER BY name

-- name: has_table
-- This reads the catalog as a table, and so sees a drop that it has waited for.
SELECT EXISTS (SELECT FROM pg_class WHERE relname = $1 AND pg_table_is_visible(oid))

-- name: columns
SELECT attname::text, atttypid::regtype::text, pg_get_serial_sequence(attrelid::regclass::text, attname) IS NOT NULL
FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum

-- name: begin
-- A server that starts meanwhile waits for this lock, and so does another copy.
SET LOCAL statement_timeout = 0;
SET LOCAL idle_in_transaction_session_timeout = 0;
LOCK TABLE installation

-- name: make_handover
-- The table exists only from a copy until the first replica starts. A row has a workspace's open
-- reservations, in the form of the embedded journal.
DROP TABLE IF EXISTS migrated_reservations;
CREATE TABLE migrated_reservations (workspace_id text PRIMARY KEY, journal bytea NOT NULL);
INSERT INTO migrated_reservations SELECT DISTINCT workspace_id, ''::bytea FROM documents WHERE workspace_id <> ''

-- name: leave_journal
UPDATE migrated_reservations SET journal = $2 WHERE workspace_id = $1

-- name: lock_handover
-- A replica that freezes here must not keep the others from starting for ever.
SET LOCAL idle_in_transaction_session_timeout = '2min';
SELECT FROM installation FOR UPDATE

-- name: journals
SELECT workspace_id, journal FROM migrated_reservations

-- name: end_handover
DROP TABLE migrated_reservations
