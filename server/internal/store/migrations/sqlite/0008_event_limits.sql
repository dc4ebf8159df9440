-- +goose Up

-- These two tell apart limits that have one scope, counter and size. unit is a LimitUnit's number, which is all
-- that names a budget's period. limit_model is the model or pattern of a limit that does not count every model.
ALTER TABLE events ADD COLUMN unit bigint NOT NULL DEFAULT 0;
ALTER TABLE events ADD COLUMN limit_model text NOT NULL DEFAULT '';

-- The sum of what the row's requests asked of the limit, in the limit's own terms. It is 0 if that is not known.
ALTER TABLE events ADD COLUMN asked bigint NOT NULL DEFAULT 0;
