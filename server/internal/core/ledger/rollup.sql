-- A word in braces is replaced by column names or conditions, never by a caller's text.

-- name: begin_reading postgres
-- The lock comes before the snapshot, which none of these takes. A plan for the very values
-- leaves out the partitions of other times.
LOCK TABLE ONLY ledger IN ACCESS SHARE MODE;
SET LOCAL plan_cache_mode = force_custom_plan;
-- A replica that freezes in mid-read must not keep partitions from being dropped for ever.
SET LOCAL idle_in_transaction_session_timeout = '30s'

-- name: begin_report postgres
-- A report reads one stretch of an index, whose rows were written together. With its default costs PostgreSQL would
-- rather scan the whole table, spend longer on compiling than it saves, and spill ten thousand sums to disk.
SET LOCAL enable_seqscan = off;
SET LOCAL enable_bitmapscan = off;
SET LOCAL jit = off;
SET LOCAL work_mem = '32MB'

-- name: distrusted
-- Level 0 is a mark, which concerns every level. A negative level gives that level's horizon.
SELECT DISTINCT 0, start_us FROM ledger_marks WHERE workspace_id = $1
UNION ALL SELECT level, start_us FROM ledger_stale WHERE workspace_id = $1 AND start_us >= $2 AND start_us < $3
UNION ALL SELECT -level, start_us FROM ledger_horizons

-- name: sum_rows
SELECT {columns} FROM ledger WHERE workspace_id = $1 AND admitted_us >= $2 AND admitted_us < $3 {filter} GROUP BY {groups}

-- name: sum_rollups
SELECT {columns} FROM ledger_rollups WHERE workspace_id = $1 AND start_us >= $2 AND start_us < $3 {filter} GROUP BY {groups}

-- name: sum_rows_requests
-- This and the next nine are the columns of each figure, for the two statements above.
count(*), count(*) FILTER (WHERE status = 'settled')

-- name: sum_rollups_requests
sum(requests), sum(settled)

-- name: sum_rows_tokens
sum(input_tokens), sum(output_tokens)

-- name: sum_rollups_tokens
sum(input_tokens), sum(output_tokens)

-- name: sum_rows_cost
sum(cost_nanos / 1000000000), sum(cost_nanos % 1000000000)

-- name: sum_rollups_cost
sum(cost_dollars), sum(cost_nanos)

-- name: sum_rows_details
sum(cached_input_tokens), nullif(sum(cache_write_tokens), 0), sum(cache_write_1h_tokens),
    sum(audio_input_tokens), sum(audio_output_tokens), sum(reasoning_tokens)

-- name: sum_rollups_details
sum(cached_input_tokens), sum(cache_write_tokens), sum(cache_write_1h_tokens),
    sum(audio_input_tokens), sum(audio_output_tokens), sum(reasoning_tokens)

-- name: sum_rows_spare
-- Input that turned out to be cached was spare as uncached input.
nullif(coalesce(sum(spare_input_tokens) FILTER (WHERE spare_input_tokens > 0), 0)
        + coalesce(sum(spare_output_tokens) FILTER (WHERE spare_output_tokens > 0), 0)
        - coalesce(sum(spare_cached_tokens) FILTER (WHERE spare_cached_tokens < 0), 0)
        + coalesce(sum(grown_input_tokens), 0) + coalesce(sum(grown_output_tokens), 0), 0),
    nullif(coalesce(sum(CAST(spare_cost_nanos AS double precision)) FILTER (WHERE spare_cost_nanos > 0), 0)
        + coalesce(sum(CAST(grown_cost_nanos AS double precision)), 0), 0)

-- name: sum_rollups_spare
sum(spare_tokens), sum(spare_cost_nanos)

-- name: among postgres
= ANY ($%d::text[])

-- name: among sqlite
IN (SELECT value FROM json_each($%d))

-- name: lock_folds postgres
-- A replica that freezes in mid-fold must not hold the lock for ever, and a plan that was made while
-- the roll-ups were few must not be kept.
SELECT pg_try_advisory_xact_lock(2003134834, 4) AND set_config('idle_in_transaction_session_timeout', '30s', true) <> ''
    AND set_config('plan_cache_mode', 'force_custom_plan', true) <> ''

-- name: lock_folds sqlite
SELECT true

-- name: set_horizon
INSERT INTO ledger_horizons (level, start_us) VALUES ($1, $2)
ON CONFLICT (level) DO UPDATE SET start_us = excluded.start_us

-- name: raise_floor
INSERT INTO ledger_horizons (level, start_us) VALUES ($1, $2)
ON CONFLICT (level) DO UPDATE SET start_us = excluded.start_us WHERE ledger_horizons.start_us < excluded.start_us

-- name: move_bucket
UPDATE ledger_rollups SET start_us = $3 WHERE level = $1 AND start_us = $2

-- name: forget_stale
DELETE FROM ledger_stale WHERE level = $1 AND start_us < $2

-- name: take_marks
DELETE FROM ledger_marks RETURNING workspace_id, start_us

-- name: take_relayed
DELETE FROM ledger_stale WHERE level = $1 RETURNING workspace_id, start_us

-- name: hours_with_rows
-- Level 25 has every hour for as long as the ledger does, unless it is stale or still marked.
SELECT workspace_id, start_us FROM ledger_rollups WHERE level = 25 AND start_us >= $1
UNION SELECT workspace_id, start_us FROM ledger_stale WHERE level = 25 AND start_us >= $1

-- name: make_stale
INSERT INTO ledger_stale (workspace_id, level, start_us, due_us) VALUES :rows
ON CONFLICT (workspace_id, level, start_us) DO UPDATE SET due_us = excluded.due_us

-- name: due
SELECT workspace_id, level, start_us FROM ledger_stale WHERE due_us <= $1
ORDER BY row_number() OVER (PARTITION BY workspace_id ORDER BY level, start_us), level LIMIT 200

-- name: make_fresh
DELETE FROM ledger_stale WHERE workspace_id = $1 AND level = $2 AND start_us = $3

-- name: clear_bucket postgres
DELETE FROM ledger_rollups WHERE workspace_id = $1 AND level = $2 AND start_us = $3

-- name: clear_bucket sqlite
DELETE FROM ledger_rollups WHERE rowid IN (
    SELECT rowid FROM ledger_rollups WHERE workspace_id = $1 AND level = $2 AND start_us = $3 LIMIT 1000)

-- name: add_rollups
INSERT INTO ledger_rollups (workspace_id, level, start_us, subject, model, group_id, group_path, key_prefix, user_id,
    end_user, client_ip, requests, settled, input_tokens, output_tokens, cost_dollars, cost_nanos, cached_input_tokens,
    cache_write_tokens, cache_write_1h_tokens, audio_input_tokens, audio_output_tokens, reasoning_tokens, spare_tokens, spare_cost_nanos)

-- name: rollup_values sqlite
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)

-- name: drop_level postgres
DELETE FROM ledger_rollups WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM ledger_rollups WHERE level = $1 AND start_us < $2 LIMIT 20000))

-- name: drop_level sqlite
DELETE FROM ledger_rollups WHERE rowid IN (
    SELECT rowid FROM ledger_rollups WHERE level = $1 AND start_us < $2 LIMIT 1000)

-- name: drop_rows
-- This takes a workspace's first thousand rows or so, as one range of its key.
DELETE FROM ledger WHERE workspace_id = $1 AND admitted_us < $2 AND admitted_us <= coalesce((
    SELECT admitted_us FROM ledger WHERE workspace_id = $1 AND admitted_us < $2 ORDER BY admitted_us LIMIT 1 OFFSET 999), $2)
