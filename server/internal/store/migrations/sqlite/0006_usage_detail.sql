-- +goose Up

-- Each of these is null where it would be zero, false or empty. served_model is set only if it differs
-- from model, uses is a JSON object of counts, and prompts a JSON list of them. No row is read or written here.
ALTER TABLE ledger ADD COLUMN cache_write_1h_tokens integer;
ALTER TABLE ledger ADD COLUMN audio_input_tokens integer;
ALTER TABLE ledger ADD COLUMN audio_output_tokens integer;
ALTER TABLE ledger ADD COLUMN reasoning_tokens integer;
ALTER TABLE ledger ADD COLUMN cost_given integer;
ALTER TABLE ledger ADD COLUMN service_tier text;
ALTER TABLE ledger ADD COLUMN served_model text;
ALTER TABLE ledger ADD COLUMN uses text;
ALTER TABLE ledger ADD COLUMN prompts text;

ALTER TABLE ledger_rollups ADD COLUMN cache_write_tokens integer;
ALTER TABLE ledger_rollups ADD COLUMN cache_write_1h_tokens integer;
ALTER TABLE ledger_rollups ADD COLUMN audio_input_tokens integer;
ALTER TABLE ledger_rollups ADD COLUMN audio_output_tokens integer;
ALTER TABLE ledger_rollups ADD COLUMN reasoning_tokens integer;
