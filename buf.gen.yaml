version: v2
clean: true
managed:
  enabled: true
  override:
    - file_option: go_package_prefix
      value: github.com/weir-limits/weir/gen
plugins:
  - local: protoc-gen-go
    out: gen
    opt: paths=source_relative
  # Code without reflection, for the messages of the busy path.
  - local: protoc-gen-go-vtproto
    out: gen
    opt:
      - paths=source_relative
      - features=marshal+unmarshal+size
    types:
      - weir.v1.BatchAdmitRequest
      - weir.v1.BatchAdmitResponse
      - weir.v1.BatchSettleResponse
  - local: protoc-gen-connect-go
    out: gen
    opt:
      - paths=source_relative
      - simple
  - local: protoc-gen-es
    out: sdk/typescript/src/gen
    opt:
      - target=ts
      - import_extension=js
  - local: protoc-gen-py
    out: sdk/python/src/weir/gen
    strategy: all
  - local: protoc-gen-connectrpc
    out: sdk/python/src/weir/gen
    strategy: all
