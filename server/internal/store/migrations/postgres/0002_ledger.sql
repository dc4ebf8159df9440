-- +goose Up

-- A row is one admitted request. It has no foreign keys, since it outlives its key and group.
CREATE TABLE ledger (
    admitted_us         bigint   NOT NULL,
    nonce               bigint   NOT NULL,
    -- When the request was settled, or its lease ended.
    ended_ms            bigint   NOT NULL,
    input_tokens        bigint   NOT NULL,
    output_tokens       bigint   NOT NULL,
    cached_input_tokens bigint   NOT NULL,
    cache_write_tokens  bigint   NOT NULL,
    cost_nanos          bigint   NOT NULL,
    -- Whether it had expired before it was settled.
    late                boolean  NOT NULL,
    workspace_id        text COLLATE "C" NOT NULL,
    -- open and expired rows hold the estimate; settled rows hold what was used.
    status              text     NOT NULL,
    key_prefix          text     NOT NULL,
    group_id            text     NOT NULL,
    -- The ids from the root down, as /root/child/.
    group_path          text     NOT NULL,
    external_entity_id  text     NOT NULL,
    user_id             text     NOT NULL,
    end_user            text     NOT NULL,
    client_ip           text     NOT NULL,
    model               text     NOT NULL,
    request_id          text     NOT NULL,
    -- A JSON object, or empty.
    metadata            text     NOT NULL,
    PRIMARY KEY (workspace_id, admitted_us, nonce)
);
