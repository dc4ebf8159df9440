-- +goose Up

-- The ledger becomes a table partitioned by time, and the old table its default partition, which takes
-- any row that no other does. No row is read or written here. Replicas make the other partitions.
CREATE TABLE ledger_partitioned (LIKE ledger, PRIMARY KEY (workspace_id, admitted_us, nonce)) PARTITION BY RANGE (admitted_us);

-- A statement fires the triggers of the table that it names, and not those of its partitions.
CREATE TRIGGER mark_inserts AFTER INSERT ON ledger_partitioned REFERENCING NEW TABLE AS written
    FOR EACH STATEMENT EXECUTE FUNCTION mark_ledger();
CREATE TRIGGER mark_updates AFTER UPDATE ON ledger_partitioned REFERENCING NEW TABLE AS written
    FOR EACH STATEMENT EXECUTE FUNCTION mark_ledger();

-- A replica of format 1 turns marks into stale buckets only for the levels that it knows. So each mark
-- that is taken is also relayed to the later levels, as a row of level 99 that is never due.
-- +goose StatementBegin
CREATE FUNCTION relay_marks() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO ledger_stale (workspace_id, level, start_us, due_us)
    SELECT DISTINCT workspace_id, 99, start_us, 9223372036854775807 FROM taken ON CONFLICT DO NOTHING;
    RETURN NULL;
END $$;
-- +goose StatementEnd

-- This lock holds up no read or write, and makes autovacuum give way.
LOCK TABLE ledger, ledger_marks IN SHARE UPDATE EXCLUSIVE MODE;

-- A replica that freezes here must not keep the ledger locked.
SET LOCAL idle_in_transaction_session_timeout = '10s';

-- +goose StatementBegin
DO $$
DECLARE
    given record;
BEGIN
    -- Writes queue behind a request for these locks, so it is withdrawn quickly while a long read is in the way.
    SET LOCAL lock_timeout = '200ms';
    FOR try IN 1..300 LOOP
        BEGIN
            LOCK TABLE ledger IN ACCESS EXCLUSIVE MODE;
            LOCK TABLE ledger_marks IN SHARE ROW EXCLUSIVE MODE;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            IF try = 300 THEN
                RAISE 'a long query, such as a backup, is using the table ledger; start Weir again when it has ended';
            END IF;
            PERFORM pg_sleep(1);
        END;
    END LOOP;

    CREATE TRIGGER relay_marks AFTER DELETE ON ledger_marks REFERENCING OLD TABLE AS taken
        FOR EACH STATEMENT EXECUTE FUNCTION relay_marks();

    DROP TRIGGER mark_inserts ON ledger;
    DROP TRIGGER mark_updates ON ledger;
    ALTER TABLE ledger RENAME TO ledger_default;
    ALTER TABLE ledger_partitioned RENAME TO ledger;
    ALTER TABLE ledger ATTACH PARTITION ledger_default DEFAULT;

    -- Whoever was allowed to use the old table may use the new one.
    FOR given IN SELECT acl.* FROM pg_class, aclexplode(relacl) AS acl WHERE oid = 'ledger_default'::regclass LOOP
        EXECUTE format('GRANT %s ON ledger TO %s', given.privilege_type,
            CASE given.grantee WHEN 0 THEN 'PUBLIC' ELSE given.grantee::regrole::text END);
    END LOOP;
END $$;
-- +goose StatementEnd
