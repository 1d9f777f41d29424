# For the Prometheus Operator. It scrapes each pod with the token, under the job name that the alerts expect.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: lsdf-stream
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/name: lsdf-stream
  endpoints:
    - port: http
      interval: 15s
      authorization:
        credentials: {name: lsdf-stream, key: token}
