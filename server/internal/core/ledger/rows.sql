-- name: admissions
-- Format 1 kept no end of a late request's lease, which is then taken to have had the default length.
SELECT admitted_us, nonce, ended_ms, coalesce(lease_ended_ms, CASE WHEN late THEN admitted_us / 1000 + 300000 END),
    input_tokens, output_tokens, cached_input_tokens, cost_nanos,
    spare_input_tokens, spare_output_tokens, spare_cached_tokens, spare_cost_nanos, unpaced_tokens,
    {names},
    grown_input_tokens, grown_output_tokens, grown_cost_nanos
FROM ledger WHERE workspace_id = $1 AND admitted_us >= $2 AND admitted_us < $3 AND ({filter})
ORDER BY admitted_us

-- name: in_order
-- $2 is given twice, since partitions are left out by a plain bound, and not by a pair.
SELECT admitted_us, nonce, ended_ms, coalesce(lease_ended_ms, CASE WHEN late THEN admitted_us / 1000 + 300000 END),
    input_tokens, output_tokens, cached_input_tokens, cost_nanos,
    spare_input_tokens, spare_output_tokens, spare_cached_tokens, spare_cost_nanos, unpaced_tokens,
    {names},
    fitted, cache_write_tokens, cache_write_1h_tokens, audio_input_tokens, audio_output_tokens, reasoning_tokens,
    service_tier, served_model, uses, prompts, cost_given
FROM ledger
WHERE workspace_id = $1 AND (admitted_us, nonce) > ($2, $3) AND admitted_us >= $2 AND admitted_us < $4
ORDER BY admitted_us, nonce LIMIT $5
