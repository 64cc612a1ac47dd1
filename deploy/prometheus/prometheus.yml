# For docker compose, whose DNS gives one address for each replica of a service.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: wattpool
    dns_sd_configs:
      - names: [worker]
        type: A
        port: 9464
        refresh_interval: 5s

  - job_name: wattpool-sink
    static_configs:
      - targets: ["sink:9464"]
