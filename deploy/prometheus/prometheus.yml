global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: framefree
    static_configs:
      - targets: ["monitor:9642"]  # the compose service; elsewhere, the monitor's host
