{{- if and .Values.monitoring.rules.enabled (.Capabilities.APIVersions.Has "monitoring.coreos.com/v1/PrometheusRule") }}
{{- $runbook := .Values.monitoring.rules.runbookUrl | default "docs/alerts.md" }}
{{- $rules := .Files.Get "files/alerts.yaml" | replace "docs/alerts.md#" (print $runbook "#") | fromYaml }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "fuseline.fullname" . }}
  namespace: {{ .Release.Namespace }}
  labels:
    {{- mergeOverwrite (include "fuseline.labels" . | fromYaml) (.Values.monitoring.rules.labels | default dict) | toYaml | nindent 4 }}
spec:
  groups:
    {{- required "files/alerts.yaml has no groups" $rules.groups | toYaml | nindent 4 }}
{{- end }}
