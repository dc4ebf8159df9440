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
