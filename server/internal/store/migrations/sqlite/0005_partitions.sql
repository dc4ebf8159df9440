-- +goose Up

-- SQLite has no partitions, and the roll-ups' new levels need no table. The version alone keeps out an
-- older Weir, which would let those levels fall behind the ledger.
SELECT 1;
