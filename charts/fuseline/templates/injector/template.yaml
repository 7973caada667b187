apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "fuseline.injector.metadata" . | nindent 2 }}
data:
  template.json: |
    {{- include "fuseline.injector.template" . | nindent 4 }}
