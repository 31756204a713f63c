# aqmd, Prometheus and Grafana. Set wan and the rates in aqmd.toml, run
# "docker compose up -d", and open http://127.0.0.1:3000.
# All three share the host's network, and listen on loopback only.
services:
  aqmd:
    build: ..
    network_mode: host
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, BPF, SYS_NICE]
    devices: [/dev/net/tun]
    volumes: ["./aqmd.toml:/etc/aqmd/aqmd.toml:ro", "aqmd:/var/lib/aqmd"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus
    network_mode: host
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana
    network_mode: host
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/grafana/dashboards/aqmd.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/var/lib/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    restart: unless-stopped

volumes:
  aqmd:
  prometheus:
  grafana:
