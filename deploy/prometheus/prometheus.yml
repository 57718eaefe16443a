global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files:
  - rules.yml
scrape_configs:
  - job_name: rtse
    static_configs:
      - targets: ["rtse:9464"]
    # On Kubernetes, this finds every pod instead:
    # dns_sd_configs:
    #   - {names: [rtse], type: A, port: 9464}
