-- A word in braces is replaced by conditions, an order or numbers, never by a caller's text.

-- name: block_rows
-- $2 is given twice, since partitions are left out by a plain bound, and not by a pair.
SELECT admitted_us, nonce, model, key_prefix, user_id, end_user, request_id, external_entity_id, group_path
FROM ledger WHERE workspace_id = $1 AND (admitted_us, nonce) > ($2, $3) AND admitted_us >= $2 AND admitted_us < $4
ORDER BY admitted_us, nonce LIMIT $5

-- name: add_blocks
INSERT INTO ledger_blocks (workspace_id, start_us, until_us, bits) VALUES :rows

-- name: clear_blocks postgres
DELETE FROM ledger_blocks WHERE workspace_id = $1 AND start_us >= $2 AND start_us < $3

-- name: clear_blocks sqlite
DELETE FROM ledger_blocks WHERE rowid IN (
    SELECT rowid FROM ledger_blocks WHERE workspace_id = $1 AND start_us >= $2 AND start_us < $3 LIMIT 200)

-- name: drop_blocks
DELETE FROM ledger_blocks WHERE (workspace_id, start_us) IN (
    SELECT workspace_id, start_us FROM ledger_blocks WHERE start_us < $1 LIMIT 200)

-- name: block_word
substr(bits, {word} % (length(bits) / 8) * 8 + 1, 8)

-- name: blocks
SELECT start_us, until_us, {words}
FROM ledger_blocks WHERE workspace_id = $1 AND start_us >= $2 AND start_us < $3
ORDER BY start_us {order} LIMIT $4

-- name: matching
-- This follows event.
FROM ledger WHERE workspace_id = $1 AND admitted_us >= $2 AND admitted_us < $3 {filter}
ORDER BY admitted_us {order}, nonce {order} LIMIT $4

-- name: next_bucket
SELECT start_us FROM ledger_rollups WHERE workspace_id = $1 AND start_us >= $2 AND start_us < $3 {filter}
ORDER BY start_us {order} LIMIT 1

-- name: last_in_rows
SELECT key_prefix, max(admitted_us) FROM ledger
WHERE workspace_id = $1 AND admitted_us >= $2 AND admitted_us < $3 {filter} GROUP BY 1

-- name: last_in_rollups
SELECT subject, max(start_us) FROM ledger_rollups
WHERE workspace_id = $1 AND start_us >= $2 AND start_us < $3 AND subject <> '' {filter} GROUP BY 1
