global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files:
  - alerts.yml

scrape_configs:
  # Compose gives each service's name the addresses of all its replicas.
  - job_name: skyledger
    dns_sd_configs:
      - names: [tracklets, prefilter, association, promotion]
        type: A
        port: 9464
