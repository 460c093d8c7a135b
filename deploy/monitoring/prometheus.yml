global:
  scrape_interval: 15s
  evaluation_interval: 30s

rule_files: [rules.yml]

scrape_configs:
  - job_name: couponry
    scheme: https
    tls_config: {ca_file: /run/secrets/ca.crt, server_name: couponry}
    authorization: {credentials_file: /run/secrets/monitor.key}
    dns_sd_configs:
      - {names: [couponry-engine], type: A, port: 9051}
      - {names: [couponry-controller], type: A, port: 9052}
