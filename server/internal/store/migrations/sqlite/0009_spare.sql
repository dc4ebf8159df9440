-- +goose Up

-- A spare amount is what a settled request had reserved, less what it used, and may be negative. unpaced_tokens is
-- the part of a fitted output cap that rate limits did not reserve. A roll-up sums only the amounts above zero.
-- A grown amount is what Renew added to the reservation, and a roll-up counts it as spare.
-- lease_ended_ms is set only if the Settle, whose time is in ended_ms, came after that.
-- Each column is null where it would be zero or false. No row is read or written here.
ALTER TABLE ledger ADD COLUMN spare_cost_nanos integer;
ALTER TABLE ledger ADD COLUMN spare_input_tokens integer;
ALTER TABLE ledger ADD COLUMN spare_output_tokens integer;
ALTER TABLE ledger ADD COLUMN spare_cached_tokens integer;
ALTER TABLE ledger ADD COLUMN unpaced_tokens integer;
ALTER TABLE ledger ADD COLUMN fitted integer;
ALTER TABLE ledger ADD COLUMN lease_ended_ms integer;
ALTER TABLE ledger ADD COLUMN grown_cost_nanos integer;
ALTER TABLE ledger ADD COLUMN grown_input_tokens integer;
ALTER TABLE ledger ADD COLUMN grown_output_tokens integer;

ALTER TABLE ledger_rollups ADD COLUMN spare_tokens integer;
ALTER TABLE ledger_rollups ADD COLUMN spare_cost_nanos real;
