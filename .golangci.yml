version: "2"
run:
  allow-serial-runners: true
  build-tags: [clients, integration]
linters:
  default: standard
  enable:
    - bodyclose
    - depguard
    - errorlint
    - misspell
    - unconvert
  settings:
    depguard:
      # A folder of server/internal may not import one that comes after it here.
      rules:
        base:
          files: ["**/server/internal/base/**", "!$test"]
          deny:
            - pkg: github.com/weir-limits/weir/server/internal/store/
            - pkg: github.com/weir-limits/weir/server/internal/core/
            - pkg: github.com/weir-limits/weir/server/internal/config/
            - pkg: github.com/weir-limits/weir/server/internal/report/
            - pkg: github.com/weir-limits/weir/server/internal/edge/
            - pkg: github.com/weir-limits/weir/server/internal/server
            - pkg: github.com/weir-limits/weir/server/internal/test/
        store:
          files: ["**/server/internal/store/**", "!$test"]
          deny:
            - pkg: github.com/weir-limits/weir/server/internal/core/
            - pkg: github.com/weir-limits/weir/server/internal/config/
            - pkg: github.com/weir-limits/weir/server/internal/report/
            - pkg: github.com/weir-limits/weir/server/internal/edge/
            - pkg: github.com/weir-limits/weir/server/internal/server
            - pkg: github.com/weir-limits/weir/server/internal/test/
        core:
          files: ["**/server/internal/core/**", "!$test"]
          deny:
            - pkg: github.com/weir-limits/weir/server/internal/config/
            - pkg: github.com/weir-limits/weir/server/internal/report/
            - pkg: github.com/weir-limits/weir/server/internal/edge/
            - pkg: github.com/weir-limits/weir/server/internal/server
            - pkg: github.com/weir-limits/weir/server/internal/test/
        config:
          files: ["**/server/internal/config/**", "!$test"]
          deny:
            - pkg: github.com/weir-limits/weir/server/internal/report/
            - pkg: github.com/weir-limits/weir/server/internal/edge/
            - pkg: github.com/weir-limits/weir/server/internal/server
            - pkg: github.com/weir-limits/weir/server/internal/test/
        report:
          files: ["**/server/internal/report/**", "!$test"]
          deny:
            - pkg: github.com/weir-limits/weir/server/internal/edge/
            - pkg: github.com/weir-limits/weir/server/internal/server
            - pkg: github.com/weir-limits/weir/server/internal/test/
        edge:
          files: ["**/server/internal/edge/**", "!$test"]
          deny:
            - pkg: github.com/weir-limits/weir/server/internal/server
            - pkg: github.com/weir-limits/weir/server/internal/test/
        server:
          files: ["**/server/internal/server/**", "!$test"]
          deny:
            - pkg: github.com/weir-limits/weir/server/internal/test/
  exclusions:
    presets:
      # These are unchecked errors of Close, Flush, Remove and printing.
      - std-error-handling
    paths:
      - node_modules
formatters:
  enable:
    - gofmt
    - goimports
  exclusions:
    paths:
      - node_modules
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
