{{- define "agent.pod" -}}
metadata:
  labels:
    app.kubernetes.io/name: {{ .Release.Name }}
spec:
  automountServiceAccountToken: false
  containers:
    - name: agent
      image: {{ .Values.image }}
      env:
        - {name: SEARCH_URL, value: $(FUSELINE_URL)/search}
        - {name: OPENAI_BASE_URL, value: $(FUSELINE_URL)/openai}
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
        seccompProfile: {type: RuntimeDefault}
{{- end -}}

apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: {{ .Release.Name }}
  template:
    {{- include "fuseline.inject" (list .Subcharts.fuseline (include "agent.pod" .)) | nindent 4 }}
