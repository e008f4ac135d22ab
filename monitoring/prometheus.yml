# For docker-compose.yml. The alerts and the Grafana dashboard rely on the jobs' names.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: pasa-aggregator
    static_configs:
      - targets: ["aggregator:8000"]

  - job_name: pasa-consumer
    # The name has an address for each replica.
    dns_sd_configs:
      - names: [consumer]
        type: A
        port: 8001
        refresh_interval: 10s
