-- A word in braces is replaced by column names or conditions, never by a caller's text.

-- name: claim_batch
-- This changes no row if the batch has been written.
INSERT INTO event_writers (id, batch, at_us) VALUES ($1, $2, $3)
ON CONFLICT (id) DO UPDATE SET batch = excluded.batch, at_us = excluded.at_us WHERE event_writers.batch < excluded.batch

-- name: json_rows postgres
jsonb_array_elements($1::text::jsonb)

-- name: json_rows sqlite
json_each($1)

-- name: add_events
-- $1 is a JSON list with a list for each row. asked stops at half of the largest integer, so that two can be added.
INSERT INTO events (workspace_id, start_us, digest, times, first_us, last_us, waited_ms, kind, group_id, group_path,
    key_prefix, user_id, end_user, client_ip, model, granted_model, code, layer, scope_id, counter, reason, limit_model, threshold, folded, unit, asked)
SELECT value ->> 0, CAST(value ->> 1 AS bigint), value ->> 2, CAST(value ->> 3 AS bigint), CAST(value ->> 4 AS bigint),
    CAST(value ->> 5 AS bigint), CAST(value ->> 6 AS bigint), value ->> 7, value ->> 8, value ->> 9, value ->> 10,
    value ->> 11, value ->> 12, value ->> 13, value ->> 14, value ->> 15, value ->> 16, value ->> 17, value ->> 18,
    value ->> 19, value ->> 20, value ->> 21, CAST(value ->> 22 AS bigint), CAST(value ->> 23 AS bigint), CAST(value ->> 24 AS bigint),
    CAST(value ->> 25 AS bigint)
FROM {rows} WHERE true
ON CONFLICT (workspace_id, start_us, digest) DO UPDATE SET
    times = events.times + excluded.times, waited_ms = events.waited_ms + excluded.waited_ms,
    asked = CASE WHEN events.asked + excluded.asked < 4611686018427387903 THEN events.asked + excluded.asked ELSE 4611686018427387903 END,
    first_us = CASE WHEN excluded.first_us < events.first_us THEN excluded.first_us ELSE events.first_us END,
    last_us = CASE WHEN excluded.last_us > events.last_us THEN excluded.last_us ELSE events.last_us END

-- name: size
-- This is {size}: the threshold, or NoLimit. Folding drops a limit's size together with the group.
CASE WHEN counter = '' OR group_id = '' THEN -1 ELSE threshold END

-- name: list_events
-- $4 to $6 are where the previous page ended.
SELECT start_us, digest, times, first_us, last_us, waited_ms, kind, group_id, key_prefix, user_id, end_user, client_ip,
    model, granted_model, code, layer, scope_id, counter, {size}, folded <> 0, reason, unit, limit_model
FROM events WHERE workspace_id = $1 AND start_us >= $2 AND start_us < $3
    AND start_us <= $4 AND (start_us, first_us, digest) < ($4, $5, $6) {filter}
ORDER BY start_us DESC, first_us DESC, digest DESC LIMIT $7

-- name: sum_events
SELECT {columns}, sum(CASE kind WHEN 'denial' THEN times ELSE 0 END), sum(CASE kind WHEN 'burst' THEN times ELSE 0 END)
FROM events WHERE workspace_id = $1 AND start_us >= $2 AND start_us < $3 AND kind IN ('denial', 'burst') {filter}
GROUP BY 1, 2

-- name: denials_by_limit
SELECT layer, counter, sum(times)
FROM events WHERE workspace_id = $1 AND start_us >= $2 AND start_us < $3 AND kind = 'denial' {filter}
GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2

-- name: hits
-- $4 is a JSON list of the scopes' ids. End users and addresses are too many to list.
SELECT start_us, layer, scope_id, counter, threshold, unit, kind = 'soft_breach', group_id, group_path, key_prefix, user_id, model, times, asked
FROM events WHERE workspace_id = $1 AND start_us >= $2 AND start_us < $3 AND kind <> 'burst' AND counter <> ''
    AND (layer IN ($5, $6) OR scope_id IN ({listed}))
ORDER BY start_us

-- name: listed postgres
SELECT jsonb_array_elements_text($4::text::jsonb)

-- name: listed sqlite
SELECT value FROM json_each($4)

-- name: limits_that_acted
SELECT scope_id, model
FROM events WHERE workspace_id = $1 AND start_us >= $2 AND start_us < $3 AND counter <> '' AND layer NOT IN ('end_user', 'ip') {filter}
GROUP BY 1, 2 ORDER BY max(start_us) DESC, sum(times) DESC LIMIT $4

-- name: causes
-- Denials that name no layer are parted by their caller: a key, or else a group.
SELECT code, reason, layer, counter, {size}, unit, limit_model, scope_id,
    CASE WHEN layer = '' THEN key_prefix ELSE '' END, CASE WHEN layer = '' AND key_prefix = '' THEN group_id ELSE '' END,
    CASE WHEN code IN ('model_not_allowed', 'model_not_priced') THEN model ELSE '' END,
    CASE WHEN min(model) = max(model) THEN min(model) ELSE '' END, max(group_id), sum(times), max(last_us)
FROM events WHERE workspace_id = $1 AND start_us >= $2 AND start_us < $3 AND kind = 'denial' {filter}
GROUP BY 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11 ORDER BY 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11

-- name: drop_events
DELETE FROM events WHERE (workspace_id, start_us, digest) IN (
    SELECT workspace_id, start_us, digest FROM events WHERE workspace_id = $1 AND start_us < $2 LIMIT 1000)

-- name: drop_writers
DELETE FROM event_writers WHERE at_us < $1
