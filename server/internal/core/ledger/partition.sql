-- These statements are PostgreSQL's alone. A word in braces is replaced by a table's name or a number.

-- name: lock_partitions postgres
-- A replica that freezes in mid-change must not keep the ledger locked.
SELECT pg_try_advisory_xact_lock(2003134834, 5) AND set_config('idle_in_transaction_session_timeout', '3s', true) <> ''

-- name: partitions postgres
-- The ranges of the partitions but the default one, the earliest first.
SELECT name, coalesce(substring(bound FROM 'FROM \(''?(\d+)')::bigint, 0), substring(bound FROM 'TO \(''?(\d+)')::bigint
FROM (
    SELECT oid::regclass::text AS name, pg_get_expr(relpartbound, 0) AS bound
    FROM pg_inherits JOIN pg_class ON oid = inhrelid WHERE inhparent = 'ledger'::regclass
) AS partitions
WHERE bound <> 'DEFAULT' ORDER BY 3

-- name: strays postgres
-- The minutes of a range that have rows in the default partition.
SELECT DISTINCT admitted_us / 60000000 * 60000000 FROM ledger_default WHERE admitted_us >= $1 AND admitted_us < $2

-- name: default_state postgres
-- The default partition's size, its fence's time or 0, and whether its rows are known to be before that.
SELECT pg_relation_size('ledger_default'), coalesce(substring(pg_get_constraintdef(oid) FROM '\d+')::bigint, 0), coalesce(convalidated, false)
FROM (SELECT) AS one LEFT JOIN pg_constraint ON conrelid = 'ledger_default'::regclass AND conname = 'ledger_fence'

-- name: briefly postgres
-- This comes before each change. The first lock holds up no read or write, and makes autovacuum give way.
-- Writes may queue behind the later ones, which are therefore given up quickly.
SET LOCAL lock_timeout = '3s';
LOCK TABLE ONLY {table} IN SHARE UPDATE EXCLUSIVE MODE;
SET LOCAL lock_timeout = '200ms';
SET LOCAL statement_timeout = '2s';

-- name: add_partition postgres
-- Attaching a table locks only the default partition, where creating a partition would lock them all.
CREATE TABLE {name} (LIKE ledger INCLUDING ALL);
ALTER TABLE ledger ATTACH PARTITION {name} FOR VALUES FROM ({from}) TO ({until})

-- name: drop_partition postgres
DROP TABLE {table}

-- name: raise_fence postgres
ALTER TABLE ledger_default DROP CONSTRAINT IF EXISTS ledger_fence,
    ADD CONSTRAINT ledger_fence CHECK (admitted_us < {until}) NOT VALID

-- name: check_fence postgres
ALTER TABLE ledger_default VALIDATE CONSTRAINT ledger_fence

-- name: stop_checking postgres
-- $1 is the statement that checks the fence.
SELECT pg_cancel_backend(pid) FROM pg_stat_activity
WHERE datname = current_database() AND usename = current_user AND state = 'active' AND query = $1

-- name: lift_fence postgres
ALTER TABLE ledger_default DROP CONSTRAINT IF EXISTS ledger_fence

-- name: adopt postgres
-- The fence proves the range, so no row is read.
ALTER TABLE ledger DETACH PARTITION ledger_default;
ALTER TABLE ledger_default RENAME TO {name};
ALTER TABLE ledger ATTACH PARTITION {name} FOR VALUES FROM (MINVALUE) TO ({until});
ALTER TABLE {name} DROP CONSTRAINT ledger_fence;
CREATE TABLE ledger_default PARTITION OF ledger DEFAULT
