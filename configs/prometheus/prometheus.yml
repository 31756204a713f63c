rule_files:
  - alerts.yml

scrape_configs:
  - job_name: aqmd
    scrape_interval: 5s
    static_configs:
      # One target for each daemon. Another box's aqmd must listen on an address that Prometheus can reach.
      - targets: ["127.0.0.1:9877"]
