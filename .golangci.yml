version: "2"
run:
  build-tags: [release, soak, kernels]
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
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
    depguard:
      # Each rule lists the parts of aqmd that a folder may import.
      rules:
        shipped:
          list-mode: lax
          files: ["$all", "!$test", "!${config-path}/internal/lab/packettest/*.go"]
          deny:
            - { pkg: github.com/gopacket/, desc: its tables would slow each garbage collection of the daemon }
        units:
          list-mode: lax
          files: ["${config-path}/units/*.go", "${config-path}/units/**/*.go", "!$test"]
          allow: [aqmd/internal/text/suggest]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        text:
          list-mode: lax
          files: ["${config-path}/internal/text/*.go", "${config-path}/internal/text/**/*.go", "!$test"]
          allow: [aqmd/internal/text, aqmd/units]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        rawsocket:
          list-mode: lax
          files: ["${config-path}/internal/rawsocket/*.go", "${config-path}/internal/rawsocket/**/*.go", "!$test"]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        render:
          list-mode: lax
          files: ["${config-path}/internal/render/*.go", "${config-path}/internal/render/**/*.go", "!$test"]
          allow: [aqmd/internal/render]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        packet:
          list-mode: lax
          files: ["${config-path}/packet/*.go", "${config-path}/packet/**/*.go", "!$test"]
          allow: [aqmd/units]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        qdisc:
          list-mode: lax
          files: ["${config-path}/qdisc/*.go", "${config-path}/qdisc/**/*.go", "!$test"]
          allow: [aqmd/units, aqmd/internal/text, aqmd/packet]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        netif:
          list-mode: lax
          files: ["${config-path}/internal/netif/*.go", "${config-path}/internal/netif/**/*.go", "!$test"]
          allow: [aqmd/internal/text, aqmd/packet]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        detour:
          list-mode: lax
          files: ["${config-path}/internal/detour/*.go", "${config-path}/internal/detour/**/*.go", "!$test"]
          allow: [aqmd/units, aqmd/packet, aqmd/internal/netif, aqmd/internal/detour]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        tun:
          list-mode: lax
          files: ["${config-path}/tun/*.go", "${config-path}/tun/**/*.go", "!$test"]
          allow: [aqmd/units, aqmd/packet, aqmd/internal/netif, aqmd/internal/detour]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        sched:
          list-mode: lax
          files: ["${config-path}/internal/sched/*.go", "${config-path}/internal/sched/**/*.go", "!$test"]
          allow: [aqmd/units]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        shaper:
          list-mode: lax
          files: ["${config-path}/shaper/*.go", "${config-path}/shaper/**/*.go", "!$test"]
          allow: [aqmd/units, aqmd/packet, aqmd/qdisc, aqmd/internal/sched]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        health:
          list-mode: lax
          files: ["${config-path}/internal/health/*.go", "${config-path}/internal/health/**/*.go", "!$test"]
          allow: [aqmd/units, aqmd/packet, aqmd/qdisc, aqmd/internal/quality$]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
            - { pkg: github.com/prometheus, desc: only metrics and the daemon know Prometheus }
        autorate:
          list-mode: lax
          files: ["${config-path}/internal/autorate/*.go", "${config-path}/internal/autorate/**/*.go", "!$test"]
          allow: [aqmd/units, aqmd/packet, aqmd/qdisc, aqmd/internal/autorate]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
            - { pkg: github.com/prometheus, desc: only metrics and the daemon know Prometheus }
        traffic:
          list-mode: lax
          files: ["${config-path}/internal/traffic/*.go", "${config-path}/internal/traffic/**/*.go", "!$test"]
          allow: [aqmd/units, aqmd/internal/text, aqmd/packet, aqmd/qdisc, aqmd/internal/render, aqmd/internal/traffic]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        quality:
          list-mode: lax
          files: ["${config-path}/internal/quality/*.go", "${config-path}/internal/quality/**/*.go", "!$test"]
          allow: [aqmd/units, aqmd/packet, aqmd/internal/render, aqmd/internal/autorate/pathdelay, aqmd/internal/traffic/call, aqmd/internal/quality]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        history:
          list-mode: lax
          files: ["${config-path}/internal/history/*.go", "${config-path}/internal/history/**/*.go", "!$test"]
          allow: [aqmd/units, aqmd/packet, aqmd/qdisc, aqmd/internal/text, aqmd/internal/render, aqmd/internal/quality, aqmd/internal/health, aqmd/internal/config/hours, aqmd/internal/history]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        config:
          list-mode: lax
          files: ["${config-path}/internal/config/*.go", "${config-path}/internal/config/**/*.go", "!$test"]
          allow: [aqmd/units, aqmd/internal/text, aqmd/packet, aqmd/qdisc, aqmd/shaper, aqmd/internal/autorate$, aqmd/internal/traffic, aqmd/internal/config]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
            - { pkg: github.com/prometheus, desc: only metrics and the daemon know Prometheus }
        metrics:
          list-mode: lax
          files: ["${config-path}/metrics/*.go", "${config-path}/metrics/**/*.go", "!$test"]
          allow: [aqmd/units, aqmd/packet, aqmd/qdisc, aqmd/shaper, aqmd/internal/health, aqmd/internal/quality$, aqmd/internal/autorate$]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        doctor:
          list-mode: lax
          files: ["${config-path}/internal/doctor/*.go", "${config-path}/internal/doctor/**/*.go", "!$test"]
          allow: [aqmd/packet, aqmd/internal/netif, aqmd/internal/detour, aqmd/tun]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        sim:
          list-mode: lax
          files: ["${config-path}/internal/sim/*.go", "${config-path}/internal/sim/**/*.go", "!$test"]
          allow: [aqmd/units, aqmd/internal/text, aqmd/packet, aqmd/qdisc, aqmd/shaper, aqmd/internal/render, aqmd/internal/sim]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        lab:
          list-mode: lax
          files: ["${config-path}/internal/lab/*.go", "${config-path}/internal/lab/**/*.go", "!$test"]
          allow: [aqmd/units, aqmd/packet, aqmd/internal/rawsocket, aqmd/internal/render, aqmd/internal/sim/callmodel, aqmd/internal/lab]
          deny:
            - { pkg: aqmd/, desc: imports point down the table in docs/architecture.md }
        daemon:
          list-mode: lax
          files: ["${config-path}/internal/daemon/*.go", "${config-path}/internal/daemon/**/*.go", "!$test"]
          deny:
            - { pkg: aqmd/internal/lab, desc: the daemon needs no lab }
            - { pkg: aqmd/internal/sim, desc: the daemon needs no simulator }
            - { pkg: aqmd/internal/doctor, desc: only the command runs the doctor }
        size:
          list-mode: lax
          files: ["!$test"]
          deny:
            - { pkg: html/template, desc: a template makes the linker keep every method; see internal/render/report }
            - { pkg: text/template, desc: a template makes the linker keep every method; see internal/render/report }
        daemon-parts:
          list-mode: lax
          files: ["${config-path}/internal/daemon/*/*.go", "!$test"]
          deny:
            - { pkg: aqmd/internal/daemon$, desc: a part does not import its owner }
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
