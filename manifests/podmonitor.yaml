# Generated from charts/ by `make manifests`.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: fuseline
  labels:
    app.kubernetes.io/instance: fuseline
    app.kubernetes.io/name: fuseline
    app.kubernetes.io/version: 0.1.0
spec:
  namespaceSelector:
    any: true
  selector:
    matchLabels:
      fuseline.io/injected: "true"
  podMetricsEndpoints:
    - port: fuseline-status
      path: /metrics
      interval: "30s"
