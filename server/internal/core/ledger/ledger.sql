-- name: insert postgres
-- In FROM, unnest would first copy each array into a table. The words in braces stand for the optional columns below.
INSERT INTO ledger (late, admitted_us, nonce, ended_ms, input_tokens, output_tokens, cached_input_tokens,
    cache_write_tokens, cost_nanos, workspace_id, status, key_prefix, group_id, group_path, external_entity_id,
    user_id, end_user, client_ip, model, request_id, metadata{columns})
SELECT false, unnest($1::bigint[]), unnest($2::bigint[]), unnest($3::bigint[]), unnest($4::bigint[]), unnest($5::bigint[]),
    unnest($6::bigint[]), unnest($7::bigint[]), unnest($8::bigint[]), unnest($9::text[]), unnest($10::text[]),
    unnest($11::text[]), unnest($12::text[]), unnest($13::text[]), unnest($14::text[]), unnest($15::text[]),
    unnest($16::text[]), unnest($17::text[]), unnest($18::text[]), unnest($19::text[]), unnest($20::text[]){values}

-- name: usual_columns postgres
, spare_cost_nanos, spare_input_tokens, spare_output_tokens

-- name: usual_values postgres
, nullif(unnest($21::bigint[]), 0), nullif(unnest($22::integer[]), 0), nullif(unnest($23::integer[]), 0)

-- name: rare_columns postgres
, spare_cached_tokens, unpaced_tokens, fitted,
    cache_write_1h_tokens, audio_input_tokens, audio_output_tokens, reasoning_tokens, cost_given, service_tier, served_model, uses, prompts

-- name: rare_values postgres
, nullif(unnest($24::integer[]), 0), nullif(unnest($25::integer[]), 0), nullif(unnest($26::integer[]), 0)::boolean,
    nullif(unnest($27::integer[]), 0), nullif(unnest($28::integer[]), 0), nullif(unnest($29::integer[]), 0),
    nullif(unnest($30::integer[]), 0), nullif(unnest($31::integer[]), 0)::boolean, nullif(unnest($32::text[]), ''),
    nullif(unnest($33::text[]), ''), nullif(unnest($34::text[]), ''), nullif(unnest($35::text[]), '')

-- name: insert sqlite
INSERT INTO ledger (late, admitted_us, nonce, ended_ms, input_tokens, output_tokens, cached_input_tokens,
    cache_write_tokens, cost_nanos, workspace_id, status, key_prefix, group_id, group_path, external_entity_id,
    user_id, end_user, client_ip, model, request_id, metadata,
    spare_cost_nanos, spare_input_tokens, spare_output_tokens, spare_cached_tokens, unpaced_tokens, fitted,
    cache_write_1h_tokens, audio_input_tokens, audio_output_tokens, reasoning_tokens, cost_given, service_tier, served_model, uses, prompts)
VALUES (false, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?,
    nullif(?, 0), nullif(?, 0), nullif(?, 0), nullif(?, 0), nullif(?, 0), nullif(?, 0),
    nullif(?, 0), nullif(?, 0), nullif(?, 0), nullif(?, 0), nullif(?, 0), nullif(?, ''), nullif(?, ''), nullif(?, ''), nullif(?, ''))

-- name: advance
-- This follows either insert. A row only moves on, and an expired one only within 24 hours. An open one
-- also takes an estimate that has grown.
ON CONFLICT (workspace_id, admitted_us, nonce) DO UPDATE SET
    late = ledger.status = 'expired', status = excluded.status, ended_ms = excluded.ended_ms,
    lease_ended_ms = CASE WHEN ledger.status = 'expired' THEN ledger.ended_ms END,
    input_tokens = excluded.input_tokens, output_tokens = excluded.output_tokens,
    cached_input_tokens = excluded.cached_input_tokens, cache_write_tokens = excluded.cache_write_tokens,
    cost_nanos = excluded.cost_nanos, request_id = excluded.request_id, metadata = excluded.metadata,
    cache_write_1h_tokens = excluded.cache_write_1h_tokens, audio_input_tokens = excluded.audio_input_tokens,
    audio_output_tokens = excluded.audio_output_tokens, reasoning_tokens = excluded.reasoning_tokens,
    cost_given = excluded.cost_given, service_tier = excluded.service_tier, served_model = excluded.served_model, uses = excluded.uses,
    prompts = excluded.prompts, spare_cost_nanos = excluded.spare_cost_nanos, spare_input_tokens = excluded.spare_input_tokens,
    spare_output_tokens = excluded.spare_output_tokens, spare_cached_tokens = excluded.spare_cached_tokens,
    unpaced_tokens = excluded.unpaced_tokens, fitted = excluded.fitted
WHERE ledger.status = 'open' AND excluded.status <> 'open'
    OR ledger.status = 'open' AND excluded.input_tokens + excluded.output_tokens > ledger.input_tokens + ledger.output_tokens
    OR ledger.status = 'expired' AND excluded.status = 'settled' AND excluded.ended_ms <= ledger.ended_ms + 86400000
RETURNING workspace_id, admitted_us, nonce, late

-- name: amend
-- This leaves late alone, which would have a retry correct the meter again.
UPDATE ledger SET grown_input_tokens = nullif(CAST($4 AS bigint), 0), grown_output_tokens = nullif(CAST($5 AS bigint), 0),
    grown_cost_nanos = nullif(CAST($6 AS bigint), 0), lease_ended_ms = coalesce(lease_ended_ms, nullif(CAST($7 AS bigint), 0))
WHERE workspace_id = $1 AND admitted_us = $2 AND nonce = $3

-- name: outcomes postgres
-- $1 is a JSON list of keys. $2 and $3 bound their times, so that only their partitions are planned for.
-- OFFSET keeps the planner to one look-up for each.
SELECT place - 1, found.* FROM jsonb_array_elements($1::text::jsonb) WITH ORDINALITY AS wanted (id, place), LATERAL (
    SELECT status, ended_ms, input_tokens, output_tokens, cached_input_tokens, cache_write_tokens, cost_nanos, late,
        cache_write_1h_tokens, audio_input_tokens, audio_output_tokens, reasoning_tokens
    FROM ledger WHERE workspace_id = id ->> 0 AND admitted_us = (id ->> 1)::bigint AND nonce = (id ->> 2)::bigint
        AND admitted_us BETWEEN $2 AND $3 OFFSET 0
) AS found

-- name: outcomes sqlite
SELECT wanted.key, status, ended_ms, input_tokens, output_tokens, cached_input_tokens, cache_write_tokens, cost_nanos, late,
    cache_write_1h_tokens, audio_input_tokens, audio_output_tokens, reasoning_tokens
FROM json_each($1) AS wanted CROSS JOIN ledger
WHERE workspace_id = wanted.value ->> 0 AND admitted_us = wanted.value ->> 1 AND nonce = wanted.value ->> 2
    AND +admitted_us BETWEEN $2 AND $3

-- name: workspaces
-- This hops along the primary key from one workspace to the next. Its last name is null.
WITH RECURSIVE workspaces (name) AS (
    SELECT min(workspace_id) FROM {table}
    UNION ALL
    SELECT (SELECT min(workspace_id) FROM {table} WHERE workspace_id > name) FROM workspaces WHERE name IS NOT NULL
)

-- name: latest
-- This follows workspaces.
SELECT coalesce(max((SELECT max(admitted_us) FROM {table} WHERE workspace_id = name)), 0) FROM workspaces

-- name: with_rows_before
-- This follows workspaces.
SELECT name FROM workspaces WHERE (SELECT min(admitted_us) FROM {table} WHERE workspace_id = name) < $1
