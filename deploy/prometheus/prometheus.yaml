global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yaml

scrape_configs:
  - job_name: lsdf-stream
    static_configs:
      - targets: ["lsdf-stream:9464"]
    # With http.token:           authorization: {credentials_file: /etc/prometheus/lsdf-token}
    # With http.tls_certificate: scheme: https, and tls_config: {ca_file: ...}
    # On Kubernetes, in place of static_configs; it finds each pod behind the headless service:
    #   dns_sd_configs: [{names: [_http._tcp.lsdf-stream.default.svc.cluster.local]}]
