global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [rules.yml]

scrape_configs:
  # Metrics live in Redis, so one publisher speaks for every process.
  - job_name: volfeed
    authorization: {credentials_file: /run/secrets/read_token}
    static_configs:
      - targets: ["volfeed:8642"]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]
  # The daemon sends these itself, with their evidence. Remove this if it has no such receiver.
  alert_relabel_configs:
    - action: drop
      source_labels: [alertname]
      regex: Volfeed(Parity|Arbitrage|Drift|Stale|Recorder)
