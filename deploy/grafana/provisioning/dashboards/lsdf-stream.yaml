apiVersion: 1
providers:
  - name: lsdf-stream
    type: file
    options:
      path: /etc/grafana/dashboards
