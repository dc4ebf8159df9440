-- name: in_order
-- $2 is given twice, since partitions are left out by a plain bound, and not by a pair.
SELECT admitted_us, nonce, ended_ms, cost_nanos, input_tokens, output_tokens, cached_input_tokens, cache_write_tokens,
    cache_write_1h_tokens, audio_input_tokens, audio_output_tokens, reasoning_tokens,
    key_prefix, CASE WHEN key_prefix = '' THEN group_id END, CASE WHEN key_prefix = '' THEN user_id END,
    end_user, client_ip, model, service_tier, served_model, uses, prompts, late, cost_given
FROM ledger
WHERE workspace_id = $1 AND (admitted_us, nonce) > ($2, $3) AND admitted_us >= $2 AND admitted_us < $4
ORDER BY admitted_us, nonce LIMIT $5
