-- name: install
INSERT INTO installation (singleton, id, signing_key, version) VALUES (1, $1, $2, 0) ON CONFLICT DO NOTHING

-- name: installation
SELECT id, signing_key FROM installation

-- name: guard postgres
-- A replica that freezes in mid-write must not hold the lock for ever.
SET LOCAL idle_in_transaction_session_timeout = '30s'

-- name: next_version
UPDATE installation SET version = version + 1 RETURNING version

-- name: newer
SELECT workspace_id, kind, id, version, body FROM documents WHERE version > $1 ORDER BY version

-- name: put
INSERT INTO documents (workspace_id, kind, id, version, body) VALUES :rows
ON CONFLICT (workspace_id, kind, id) DO UPDATE SET version = excluded.version, body = excluded.body

-- name: audit
INSERT INTO audit_log (workspace_id, position, at_ms, actor, action, kind, id, spec) VALUES :rows

-- name: audit_page
-- An empty filter matches every row. The last column is what the document held until then.
SELECT position, at_ms, actor, action, kind, id, spec, CASE WHEN action NOT IN ('create', 'import') THEN (
    SELECT spec FROM audit_log AS earlier
    WHERE earlier.workspace_id = entry.workspace_id AND earlier.kind = entry.kind AND earlier.id = entry.id AND earlier.position < entry.position
    ORDER BY earlier.position DESC LIMIT 1) END
FROM audit_log AS entry
WHERE workspace_id = $1 AND position < $2 AND $3 IN ('', kind) AND $4 IN ('', id) AND $5 IN ('', actor)
ORDER BY position DESC LIMIT $6

-- name: last_written
-- The lines of one write begin at its version times 2^24, and all have its time.
SELECT at_ms FROM audit_log
WHERE workspace_id = $1 AND position >= (SELECT version * 16777216 FROM documents WHERE workspace_id = $1 AND kind = $2 AND id = $3)
ORDER BY position LIMIT 1
