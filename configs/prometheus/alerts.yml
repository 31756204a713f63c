groups:
  - name: aqmd
    rules:
      - alert: AqmdDown
        expr: up{job="aqmd"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "aqmd on {{ $labels.instance }} does not answer. The line should still be up, but unshaped."
      - alert: AqmdNotShaping
        expr: aqmd_shaping == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.direction }} on {{ $labels.instance }} is not being shaped. aqmd status says why."
      - alert: AqmdLineDown
        expr: max by (instance) (aqmd_problem{kind="line_down"}) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The line of {{ $labels.instance }} is down. aqmd events lists its outages."
      - alert: AqmdLastingDelay
        expr: rate(aqmd_trouble_seconds_total{cause=~"inside|shaper|line_queue"}[10m]) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Traffic at {{ $labels.instance }} has been delayed for most of ten minutes ({{ $labels.cause }}). aqmd why says more."
      - alert: AqmdHistoryUnsaved
        expr: aqmd_history_unsaved == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "aqmd on {{ $labels.instance }} cannot write its history. aqmd status says why."
      # These come and go with the load, so they count by share of time.
      - alert: AqmdProblem
        expr: avg_over_time(aqmd_problem{kind!="line_down"}[10m]) > 0.25
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.direction }} on {{ $labels.instance }} has the problem {{ $labels.kind }}. The log names the cure."
      - alert: AqmdReloadFailed
        expr: aqmd_config_last_reload_error == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "aqmd on {{ $labels.instance }} refused its settings, and may not start again: {{ $labels.error }}"
      - alert: AqmdRestarting
        expr: changes(process_start_time_seconds{job="aqmd"}[15m]) > 3
        labels: { severity: warning }
        annotations:
          summary: "aqmd on {{ $labels.instance }} keeps restarting."
