-- name: create
INSERT INTO webhook_deliveries (id, workspace_id, type, status, url, lane, summary, payload, created_ms, due_ms)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $9)

-- name: reserve_alert
-- This changes a row only for the first to raise an alert since its quiet time ended.
INSERT INTO webhook_alerts (alert_key, quiet_until_ms) VALUES ($1, $2)
ON CONFLICT (alert_key) DO UPDATE SET quiet_until_ms = excluded.quiet_until_ms
WHERE webhook_alerts.quiet_until_ms <= $3

-- name: survey
-- Each lane with unfinished deliveries, when its next is due, and its workspace. It hops along the index,
-- so a long backlog costs nothing more. A row with an empty lane says that the outbox has work.
WITH RECURSIVE lanes (name) AS (
    SELECT min(lane) FROM webhook_deliveries WHERE due_ms IS NOT NULL
    UNION ALL
    SELECT (SELECT min(lane) FROM webhook_deliveries WHERE due_ms IS NOT NULL AND lane > name)
    FROM lanes WHERE name IS NOT NULL
)
SELECT name, (SELECT min(due_ms) FROM webhook_deliveries WHERE due_ms IS NOT NULL AND lane = name),
    (SELECT workspace_id FROM webhook_deliveries WHERE due_ms IS NOT NULL AND lane = name ORDER BY due_ms LIMIT 1)
FROM lanes WHERE name IS NOT NULL
UNION ALL
SELECT '', 0, '' WHERE (SELECT min(seq) FROM billing_outbox) IS NOT NULL
ORDER BY 2

-- name: oldest
SELECT coalesce(min(created_ms), 0) FROM webhook_deliveries WHERE due_ms IS NOT NULL

-- name: claim postgres
UPDATE webhook_deliveries SET claim = $1, due_ms = $2
WHERE seq = ANY (ARRAY(
    SELECT seq FROM webhook_deliveries WHERE lane = $3 AND due_ms <= $4 ORDER BY due_ms LIMIT $5 FOR UPDATE SKIP LOCKED))
RETURNING seq, id, workspace_id, type, url, payload, failures, failing_ms

-- name: claim sqlite
UPDATE webhook_deliveries SET claim = $1, due_ms = $2
WHERE seq IN (SELECT seq FROM webhook_deliveries WHERE lane = $3 AND due_ms <= $4 ORDER BY due_ms LIMIT $5)
RETURNING seq, id, workspace_id, type, url, payload, failures, failing_ms

-- name: extend
UPDATE webhook_deliveries SET due_ms = $3 WHERE seq = $1 AND claim = $2

-- name: conclude
-- A claim that has been taken over, or cancelled by a resend, changes nothing.
UPDATE webhook_deliveries SET claim = 0, attempts = attempts + 1, status = $3, due_ms = $4, prune_ms = $5,
    failures = $6, failing_ms = $7, attempted_ms = $8, receiver = $9, last_error = $10
WHERE seq = $1 AND claim = $2

-- name: shown
-- These columns follow SELECT and RETURNING in the next two statements.
seq, id, type, status, summary, receiver, attempts, last_error, created_ms, attempted_ms, due_ms

-- name: resend
UPDATE webhook_deliveries SET claim = 0, status = $3, due_ms = $4, prune_ms = NULL, failures = 0, failing_ms = 0
WHERE workspace_id = $1 AND id = $2
RETURNING %s

-- name: list
-- One of these for each status and type reads only a page of the index, however rare its kind.
SELECT * FROM (
    SELECT %s FROM webhook_deliveries
    WHERE workspace_id = $1 AND status = %d AND type = %d AND seq < $2 ORDER BY seq DESC LIMIT $3
) AS part

-- name: prune_deliveries
DELETE FROM webhook_deliveries
WHERE prune_ms < $1 AND seq IN (SELECT seq FROM webhook_deliveries WHERE prune_ms < $1 ORDER BY prune_ms LIMIT $2)

-- name: prune_alerts
DELETE FROM webhook_alerts
WHERE quiet_until_ms < $1
    AND alert_key IN (SELECT alert_key FROM webhook_alerts WHERE quiet_until_ms < $1 ORDER BY quiet_until_ms LIMIT $2)
