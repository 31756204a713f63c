apiVersion: 1
providers:
  - name: aqmd
    type: file
    options:
      path: /var/lib/grafana/dashboards
