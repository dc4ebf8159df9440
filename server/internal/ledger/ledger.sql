-- name: insert postgres
INSERT INTO ledger (late, admitted_us, nonce, ended_ms, input_tokens, output_tokens, cached_input_tokens,
    cache_write_tokens, cost_nanos, workspace_id, status, key_prefix, group_id, group_path, external_entity_id,
    user_id, end_user, client_ip, model, request_id, metadata)
SELECT false, * FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[], $5::bigint[], $6::bigint[],
    $7::bigint[], $8::bigint[], $9::text[], $10::text[], $11::text[], $12::text[], $13::text[], $14::text[],
    $15::text[], $16::text[], $17::text[], $18::text[], $19::text[], $20::text[])

-- name: insert sqlite
INSERT INTO ledger (late, admitted_us, nonce, ended_ms, input_tokens, output_tokens, cached_input_tokens,
    cache_write_tokens, cost_nanos, workspace_id, status, key_prefix, group_id, group_path, external_entity_id,
    user_id, end_user, client_ip, model, request_id, metadata)
VALUES (false, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)

-- name: insert_detailed postgres
INSERT INTO ledger (late, admitted_us, nonce, ended_ms, input_tokens, output_tokens, cached_input_tokens,
    cache_write_tokens, cost_nanos, workspace_id, status, key_prefix, group_id, group_path, external_entity_id,
    user_id, end_user, client_ip, model, request_id, metadata,
    cache_write_1h_tokens, audio_input_tokens, audio_output_tokens, reasoning_tokens, cost_given, service_tier, served_model, uses, prompts)
SELECT false, * FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[], $5::bigint[], $6::bigint[],
    $7::bigint[], $8::bigint[], $9::text[], $10::text[], $11::text[], $12::text[], $13::text[], $14::text[],
    $15::text[], $16::text[], $17::text[], $18::text[], $19::text[], $20::text[],
    array_replace($21::integer[], 0, NULL), array_replace($22::integer[], 0, NULL), array_replace($23::integer[], 0, NULL),
    array_replace($24::integer[], 0, NULL), array_replace($25::integer[], 0, NULL)::boolean[],
    array_replace($26::text[], '', NULL), array_replace($27::text[], '', NULL), array_replace($28::text[], '', NULL),
    array_replace($29::text[], '', NULL))

-- name: insert_detailed sqlite
INSERT INTO ledger (late, admitted_us, nonce, ended_ms, input_tokens, output_tokens, cached_input_tokens,
    cache_write_tokens, cost_nanos, workspace_id, status, key_prefix, group_id, group_path, external_entity_id,
    user_id, end_user, client_ip, model, request_id, metadata,
    cache_write_1h_tokens, audio_input_tokens, audio_output_tokens, reasoning_tokens, cost_given, service_tier, served_model, uses, prompts)
VALUES (false, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?,
    nullif(?, 0), nullif(?, 0), nullif(?, 0), nullif(?, 0), nullif(?, 0), nullif(?, ''), nullif(?, ''), nullif(?, ''), nullif(?, ''))

-- name: advance
-- This follows either insert. A row only moves on, and an expired one only within 24 hours. An open one
-- also takes an estimate that has grown.
ON CONFLICT (workspace_id, admitted_us, nonce) DO UPDATE SET
    late = ledger.status = 'expired', status = excluded.status, ended_ms = excluded.ended_ms,
    input_tokens = excluded.input_tokens, output_tokens = excluded.output_tokens,
    cached_input_tokens = excluded.cached_input_tokens, cache_write_tokens = excluded.cache_write_tokens,
    cost_nanos = excluded.cost_nanos, request_id = excluded.request_id, metadata = excluded.metadata,
    cache_write_1h_tokens = excluded.cache_write_1h_tokens, audio_input_tokens = excluded.audio_input_tokens,
    audio_output_tokens = excluded.audio_output_tokens, reasoning_tokens = excluded.reasoning_tokens,
    cost_given = excluded.cost_given, service_tier = excluded.service_tier, served_model = excluded.served_model, uses = excluded.uses,
    prompts = excluded.prompts
WHERE ledger.status = 'open' AND excluded.status <> 'open'
    OR ledger.status = 'open' AND excluded.input_tokens + excluded.output_tokens > ledger.input_tokens + ledger.output_tokens
    OR ledger.status = 'expired' AND excluded.status = 'settled' AND excluded.ended_ms <= ledger.ended_ms + 86400000
RETURNING workspace_id, admitted_us, nonce, late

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
