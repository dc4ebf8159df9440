-- This spreads $1 requests evenly over $3 microseconds from $2. Each comes from one of 10,000 or more end
-- users, who has one address and one of the keys in $4, and calls one of that key's two models. $5
-- and $6 have each key's group and path. One request in a hundred is followed by a denial. Only the
-- requests from number $8 up to $9 are stored.
WITH request AS NOT MATERIALIZED (
    SELECT n, at_us, who, who % cardinality($4::text[]) + 1 AS k, 100 + abs(hashint8(-n)::bigint) % 2000 AS tokens
    FROM (
        SELECT n, $2::bigint + n * ($3::bigint / $1::bigint) AS at_us, abs(hashint8(n)::bigint) % greatest(10000, cardinality($4::text[])) AS who
        FROM generate_series($8::bigint, $9::bigint - 1) AS n
    ) AS drawn
), named AS NOT MATERIALIZED (
    SELECT n, at_us, tokens, prefix, group_id, path, 'user-' || who AS end_user, '10.0.' || who / 256 || '.' || who % 256 AS ip,
        'model-' || (k + n % 2) % 5 AS model
    FROM request JOIN unnest($4::text[], $5::text[], $6::text[]) WITH ORDINALITY AS key (prefix, group_id, path, k) USING (k)
), denied AS (
    INSERT INTO events
    SELECT at_us / 60000000 * 60000000, 1, at_us, at_us, 0, $7::text, n::text, 'denial', group_id, path, prefix, '', end_user, ip,
        model, '', 'rpm_limit', 'group', group_id, 'rpm', 1000, 0
    FROM named WHERE n % 100 = 0
)
INSERT INTO ledger
SELECT at_us, n, at_us / 1000 + tokens * 5, tokens, tokens / 4, 0, 0, tokens * 4500, false, $7::text, 'settled', prefix, group_id,
    path, 'tenant', '', end_user, ip, model, '', ''
FROM named ORDER BY n
