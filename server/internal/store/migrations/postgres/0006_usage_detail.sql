-- +goose Up

-- This lock holds up no read or write, and makes autovacuum give way.
LOCK TABLE ledger, ledger_rollups IN SHARE UPDATE EXCLUSIVE MODE;

-- A replica that freezes here must not keep the ledger locked.
SET LOCAL idle_in_transaction_session_timeout = '10s';

-- Each new column is null where it would be zero, false or empty, and then takes no room of its own.
-- served_model is set only if it differs from model, uses is a JSON object of counts, and prompts a JSON
-- list of them. No row is read or written here.
-- +goose StatementBegin
DO $$
BEGIN
    -- Writes queue behind a request for these locks, so it is withdrawn quickly while a long read is in the way.
    SET LOCAL lock_timeout = '200ms';
    FOR try IN 1..300 LOOP
        BEGIN
            ALTER TABLE ledger
                ADD COLUMN cache_write_1h_tokens integer,
                ADD COLUMN audio_input_tokens integer,
                ADD COLUMN audio_output_tokens integer,
                ADD COLUMN reasoning_tokens integer,
                ADD COLUMN cost_given boolean,
                ADD COLUMN service_tier text,
                ADD COLUMN served_model text,
                ADD COLUMN uses text,
                ADD COLUMN prompts text;
            ALTER TABLE ledger_rollups
                ADD COLUMN cache_write_tokens bigint,
                ADD COLUMN cache_write_1h_tokens bigint,
                ADD COLUMN audio_input_tokens bigint,
                ADD COLUMN audio_output_tokens bigint,
                ADD COLUMN reasoning_tokens bigint;
            RETURN;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(1);
        END;
    END LOOP;
    RAISE 'a long query, such as a backup, is using the table ledger; start Weir again when it has ended';
END $$;
-- +goose StatementEnd
