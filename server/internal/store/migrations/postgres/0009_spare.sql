-- +goose Up

-- This lock holds up no read or write, and makes autovacuum give way.
LOCK TABLE ledger, ledger_rollups IN SHARE UPDATE EXCLUSIVE MODE;

-- A replica that freezes here must not keep the ledger locked.
SET LOCAL idle_in_transaction_session_timeout = '10s';

-- A spare amount is what a settled request had reserved, less what it used, and may be negative. unpaced_tokens is
-- the part of a fitted output cap that rate limits did not reserve. A roll-up sums only the amounts above zero.
-- A grown amount is what Renew added to the reservation, and a roll-up counts it as spare.
-- lease_ended_ms is set only if the Settle, whose time is in ended_ms, came after that.
-- Each column is null where it would be zero or false. No row is read or written here.
-- +goose StatementBegin
DO $$
BEGIN
    -- Writes queue behind a request for these locks, so it is withdrawn quickly while a long read is in the way.
    SET LOCAL lock_timeout = '200ms';
    FOR try IN 1..300 LOOP
        BEGIN
            ALTER TABLE ledger
                ADD COLUMN spare_cost_nanos bigint,
                ADD COLUMN spare_input_tokens integer,
                ADD COLUMN spare_output_tokens integer,
                ADD COLUMN spare_cached_tokens integer,
                ADD COLUMN unpaced_tokens integer,
                ADD COLUMN fitted boolean,
                ADD COLUMN lease_ended_ms bigint,
                ADD COLUMN grown_cost_nanos bigint,
                ADD COLUMN grown_input_tokens integer,
                ADD COLUMN grown_output_tokens integer;
            ALTER TABLE ledger_rollups
                ADD COLUMN spare_tokens bigint,
                ADD COLUMN spare_cost_nanos double precision;
            RETURN;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(1);
        END;
    END LOOP;
    RAISE 'a long query, such as a backup, is using the table ledger; start Weir again when it has ended';
END $$;
-- +goose StatementEnd
