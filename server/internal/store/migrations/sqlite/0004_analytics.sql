-- +goose Up

-- Every write to the ledger leaves a mark for each minute of admission that it touched, in the same
-- transaction. The roll-ups that hold a marked minute are not to be trusted.
CREATE TABLE ledger_marks (
    workspace_id text   NOT NULL,
    start_us     bigint NOT NULL,
    PRIMARY KEY (workspace_id, start_us)
) WITHOUT ROWID;

-- +goose StatementBegin
CREATE TRIGGER mark_inserts AFTER INSERT ON ledger BEGIN
    INSERT INTO ledger_marks VALUES (new.workspace_id, new.admitted_us / 60000000 * 60000000) ON CONFLICT DO NOTHING;
END;
-- +goose StatementEnd

-- +goose StatementBegin
CREATE TRIGGER mark_updates AFTER UPDATE ON ledger BEGIN
    INSERT INTO ledger_marks VALUES (new.workspace_id, new.admitted_us / 60000000 * 60000000) ON CONFLICT DO NOTHING;
END;
-- +goose StatementEnd

INSERT INTO ledger_marks SELECT DISTINCT workspace_id, admitted_us / 60000000 * 60000000 FROM ledger;

-- A mark becomes a row here for each level, which stays until that bucket has been summed again.
CREATE TABLE ledger_stale (
    workspace_id text    NOT NULL,
    level        integer NOT NULL,
    start_us     bigint  NOT NULL,
    due_us       bigint  NOT NULL,
    PRIMARY KEY (workspace_id, level, start_us)
) WITHOUT ROWID;

-- A level has no roll-ups before its horizon.
CREATE TABLE ledger_horizons (
    level    integer PRIMARY KEY,
    start_us bigint  NOT NULL
);

-- A row sums ledger rows of one bucket of time. Its level says how long the bucket is, and which
-- columns are kept; the others are empty. Several rows may have the same columns.
CREATE TABLE ledger_rollups (
    start_us            bigint  NOT NULL,
    requests            bigint  NOT NULL,
    settled             bigint  NOT NULL,
    input_tokens        bigint  NOT NULL,
    output_tokens       bigint  NOT NULL,
    cached_input_tokens bigint  NOT NULL,
    -- The cost is the sum of these two, which one integer could not hold.
    cost_dollars        bigint  NOT NULL,
    cost_nanos          bigint  NOT NULL,
    level               integer NOT NULL,
    workspace_id        text NOT NULL,
    -- A copy of the column by which the level is looked up.
    subject             text NOT NULL,
    model               text    NOT NULL,
    group_id            text    NOT NULL,
    group_path          text    NOT NULL,
    key_prefix          text    NOT NULL,
    user_id             text    NOT NULL,
    end_user            text    NOT NULL,
    client_ip           text    NOT NULL
);
CREATE INDEX ledger_rollups_by_time ON ledger_rollups (level, workspace_id, start_us);
CREATE INDEX ledger_rollups_by_subject ON ledger_rollups (subject, level, workspace_id, start_us) WHERE subject <> '';

-- A row counts like events of one minute. Its digest stands for the columns from kind on.
CREATE TABLE events (
    start_us      bigint NOT NULL,
    times         bigint NOT NULL,
    first_us      bigint NOT NULL,
    last_us       bigint NOT NULL,
    waited_ms     bigint NOT NULL,
    workspace_id  text NOT NULL,
    digest        text NOT NULL,
    kind          text   NOT NULL,
    group_id      text   NOT NULL,
    group_path    text   NOT NULL,
    key_prefix    text   NOT NULL,
    user_id       text   NOT NULL,
    end_user      text   NOT NULL,
    client_ip     text   NOT NULL,
    model         text   NOT NULL,
    granted_model text   NOT NULL,
    code          text   NOT NULL,
    layer         text   NOT NULL,
    scope_id      text   NOT NULL,
    counter       text   NOT NULL,
    threshold     bigint NOT NULL,
    -- 1 if some columns were emptied to bound the number of rows.
    folded        bigint NOT NULL,
    PRIMARY KEY (workspace_id, start_us, digest)
) WITHOUT ROWID;

-- The last batch of events that each process wrote, so that a repeat is not counted.
CREATE TABLE event_writers (
    id    text   PRIMARY KEY,
    batch bigint NOT NULL,
    at_us bigint NOT NULL
);
