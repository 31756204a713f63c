version: "2"
run:
  build-tags: [release, soak, kernels]
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - durationcheck
    - errorlint
    - exhaustive
    - forbidigo
    - gocritic
    - intrange
    - misspell
    - nolintlint
    - revive
    - thelper
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    misspell:
      ignore-rules: [ect] # ECN-capable transport
    exhaustive:
      default-signifies-exhaustive: true
    forbidigo:
      forbid:
        - pattern: ^(fmt\.Print.*|print|println)$
          msg: write to the command's output or to the log
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [aqmd]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
