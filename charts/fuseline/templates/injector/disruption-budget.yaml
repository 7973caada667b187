{{- if .Values.injector.disruptionBudget -}}
apiVersion: policy/{{ ternary "v1" "v1beta1" (semverCompare ">=1.21.0-0" .Capabilities.KubeVersion.Version) }}
kind: PodDisruptionBudget
metadata:
  {{- include "fuseline.injector.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "fuseline.injector.selector" . | nindent 6 }}
{{- end }}
