# Generated from charts/ by `make manifests`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - configmap.yaml
  - agent.yaml
  # These two need the Prometheus Operator.
  - podmonitor.yaml
  - alerts.yaml
