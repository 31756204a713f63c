# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a healthy daemon, with short problems, a bad server and one restart
    interval: 1m
    input_series:
      - { series: 'up{job="aqmd",instance="a"}', values: "1x9 0 1x10" }
      - { series: 'aqmd_shaping{instance="a",direction="upload"}', values: "1x9 0 1x10" }
      - { series: 'aqmd_problem{instance="a",direction="upload",kind="cpu_bound"}', values: "0x9 1 0x10" }
      - { series: 'aqmd_problem{instance="a",direction="upload",kind="line_down"}', values: "0x9 1 0x10" }
      - { series: 'aqmd_trouble_seconds_total{instance="a",cause="inside"}', values: "0x4 0+60x3 180x11" }
      - { series: 'aqmd_trouble_seconds_total{instance="a",cause="far_end"}', values: "0+60x20" }
      - { series: 'aqmd_history_unsaved{instance="a"}', values: "0x9 1x3 0x6" }
      - { series: 'process_start_time_seconds{job="aqmd",instance="a"}', values: "5x9 600x11" }
    promql_expr_test:
      - { expr: 'count_over_time(ALERTS{alertstate="firing"}[20m])', eval_time: 20m, exp_samples: [] }
  - name: everything wrong
    interval: 1m
    input_series:
      - { series: 'up{job="aqmd",instance="a"}', values: "0x20" }
      - { series: 'aqmd_shaping{instance="b",direction="upload"}', values: "0x20" }
      - { series: 'aqmd_problem{instance="b",direction="download",kind="bypassed"}', values: "1 0 1 0 1 0 1 0 1 0 1 0 1" }
      - { series: 'aqmd_config_last_reload_error{instance="b",error="no rate"}', values: "1x20" }
      - { series: 'process_start_time_seconds{job="aqmd",instance="b"}', values: "0+60x20" }
      - { series: 'aqmd_problem{instance="b",direction="upload",kind="line_down"}', values: "1x20" }
      - { series: 'aqmd_problem{instance="b",direction="download",kind="line_down"}', values: "1x20" }
      - { series: 'aqmd_trouble_seconds_total{instance="b",cause="line_queue"}', values: "0+45x20" }
      - { series: 'aqmd_history_unsaved{instance="b"}', values: "1x20" }
    alert_rule_test:
      - alertname: AqmdLineDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: b }
            exp_annotations: { summary: "The line of b is down. aqmd events lists its outages." }
      - alertname: AqmdLastingDelay
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: b, cause: line_queue }
            exp_annotations: { summary: "Traffic at b has been delayed for most of ten minutes (line_queue). aqmd why says more." }
      - alertname: AqmdHistoryUnsaved
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, instance: b }
            exp_annotations: { summary: "aqmd on b cannot write its history. aqmd status says why." }
      - alertname: AqmdDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, job: aqmd, instance: a }
            exp_annotations: { summary: "aqmd on a does not answer. The line should still be up, but unshaped." }
      - alertname: AqmdNotShaping
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: b, direction: upload }
            exp_annotations: { summary: "The upload on b is not being shaped. aqmd status says why." }
      - alertname: AqmdProblem
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: b, direction: download, kind: bypassed }
            exp_annotations: { summary: "The download on b has the problem bypassed. The log names the cure." }
      - alertname: AqmdReloadFailed
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, instance: b, error: no rate }
            exp_annotations: { summary: "aqmd on b refused its settings, and may not start again: no rate" }
      - alertname: AqmdRestarting
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job: aqmd, instance: b }
            exp_annotations: { summary: "aqmd on b keeps restarting." }
