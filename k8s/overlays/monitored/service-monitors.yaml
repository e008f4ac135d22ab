# A job takes its Service's name, which the alerts and the Grafana dashboard rely on.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: pasa-aggregator
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: pasa-aggregator }
  endpoints:
    - port: http
      interval: 15s
      authorization:
        credentials: { name: pasa, key: token }
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: pasa-consumer
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: pasa-consumer }
  endpoints:
    - port: http
      interval: 15s
