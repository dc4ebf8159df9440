-- Adds copies of every key, since minting a million would take an hour. Copy N of a key has the prefix
-- PREFIX_N, the secret PREFIX_N.copy, and a version and a position of its own.
WITH patterns AS MATERIALIZED (
    SELECT workspace_id, id,
        replace(replace(replace(body, id, '%1$s'), body::json ->> 'hash', '%2$s'),
            '"position":' || (body::json ->> 'position'), '"position":%3$s') AS pattern
    FROM documents WHERE kind = 'key'
), copies AS (
    SELECT workspace_id, id || '_' || n AS id, pattern, row_number() OVER () AS serial
    FROM generate_series(1, :copies) AS n, patterns
)
INSERT INTO documents (workspace_id, kind, id, version, body)
SELECT workspace_id, 'key', id, (SELECT version FROM installation) + serial,
    format(pattern, id, encode(sha256(convert_to(id || '.copy', 'UTF8')), 'base64'), (1::bigint << 50) + serial)
FROM copies;

UPDATE installation SET version = (SELECT max(version) FROM documents);
