{{- if and .Values.monitoring.podMonitor.enabled (.Capabilities.APIVersions.Has "monitoring.coreos.com/v1/PodMonitor") }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "fuseline.fullname" . }}
  namespace: {{ .Release.Namespace }}
  labels:
    {{- mergeOverwrite (include "fuseline.labels" . | fromYaml) (.Values.monitoring.podMonitor.labels | default dict) | toYaml | nindent 4 }}
spec:
  namespaceSelector:
    any: true
  selector:
    matchLabels:
      fuseline.io/injected: "true"
  podMetricsEndpoints:
    - port: fuseline-status
      path: /metrics
      {{- with .Values.monitoring.podMonitor.interval }}
      interval: {{ . | quote }}
      {{- end }}
{{- end }}
