-- name: posting postgres
-- This wraps the upsert, so that the rows it settles reach the outbox in the same statement. The last
-- parameter lists the workspaces that are billed.
WITH written AS (
%s, status, octet_length(metadata) + octet_length(request_id || model || end_user || user_id) + 2 * octet_length(external_entity_id)
    + octet_length(concat(service_tier, served_model, uses, prompts)) + 32 * num_nonnulls(nullif(cache_write_tokens, 0), cache_write_1h_tokens,
        audio_input_tokens, audio_output_tokens, reasoning_tokens, cost_given, service_tier, served_model, uses, prompts) AS size
), posted AS (
    INSERT INTO billing_outbox (workspace_id, requests)
    SELECT workspace_id, string_agg(int8send(admitted_us) || int8send(nonce) || int4send(size), ''::bytea)
    FROM written WHERE status = 'settled' AND workspace_id = ANY ($%d::text[])
    GROUP BY workspace_id
)
SELECT workspace_id, admitted_us, nonce, late FROM written

-- name: post sqlite
INSERT INTO billing_outbox (workspace_id, requests) VALUES ($1, $2)

-- name: take postgres
DELETE FROM billing_outbox
WHERE seq = ANY (ARRAY(SELECT seq FROM billing_outbox ORDER BY seq LIMIT $1 FOR UPDATE SKIP LOCKED))
RETURNING workspace_id, requests

-- name: take sqlite
DELETE FROM billing_outbox WHERE seq IN (SELECT seq FROM billing_outbox ORDER BY seq LIMIT $1)
RETURNING workspace_id, requests

-- name: floor
SELECT coalesce(max(start_us), 0) FROM ledger_horizons WHERE level = $1

-- name: event
-- The statements below follow this one.
SELECT admitted_us, nonce, request_id, metadata, model, external_entity_id, key_prefix, end_user,
    cost_nanos, input_tokens, output_tokens, cached_input_tokens, cache_write_tokens, cache_write_1h_tokens,
    audio_input_tokens, audio_output_tokens, reasoning_tokens, cost_given, service_tier, served_model, uses, prompts,
    status, ended_ms, late, group_id, user_id, client_ip

-- name: referred postgres
-- $2 is a JSON list of pairs. OFFSET keeps the planner to one look-up for each.
FROM jsonb_array_elements($2::text::jsonb) AS ref, LATERAL (
    SELECT * FROM ledger
    WHERE workspace_id = $1 AND admitted_us = (ref ->> 0)::bigint AND nonce = (ref ->> 1)::bigint OFFSET 0
) AS found
ORDER BY admitted_us, nonce

-- name: referred sqlite
FROM json_each($2) AS ref CROSS JOIN ledger
WHERE workspace_id = $1 AND admitted_us = ref.value ->> 0 AND nonce = ref.value ->> 1
ORDER BY admitted_us, nonce
