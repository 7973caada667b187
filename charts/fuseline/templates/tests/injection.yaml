{{- /*
The pod checks a file that needs ${FUSELINE_URL}, which only the injector sets, and it starts only
once the sidecar is up. A classic sidecar would keep the pod from ever finishing, so there, as in an
excluded namespace, the pod opts out and shows only that the image runs.
*/ -}}
{{- $name := printf "%s-test" (include "fuseline.fullname" .) -}}
{{- $excluded := has .Release.Namespace (include "fuseline.excludedNamespaces" . | fromJsonArray) -}}
{{- $injected := and (eq (include "fuseline.native" .) "true") (not $excluded) -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "fuseline.labels" . | nindent 4 }}
    fuseline.io/config: "true"
  annotations:
    helm.sh/hook: test
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
data:
  fuseline.yaml: |
    upstreams: {unused: {url: "http://127.0.0.1:9"}}
  injected.yaml: |
    upstreams: {sidecar: {url: "${FUSELINE_URL}"}}
---
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "fuseline.labels" . | nindent 4 }}
    fuseline.io/inject: {{ quote $injected }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    fuseline.io/config-map: {{ $name }}
    {{- /* It runs as the sidecar's UID, which transparent capture refuses. */}}
    fuseline.io/capture: none
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- with .Values.imagePullSecrets }}
  imagePullSecrets: {{ toJson . }}
  {{- end }}
  containers:
    - name: check
      image: {{ include "fuseline.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      args: [check, /etc/fuseline-test/{{ ternary "injected" "fuseline" $injected }}.yaml]
      resources: {{ toJson (.Values.injector.resources | default dict) }}
      securityContext: {{ toJson (.Values.sidecar.securityContext | default dict) }}
      terminationMessagePolicy: FallbackToLogsOnError
      volumeMounts:
        - {name: test, mountPath: /etc/fuseline-test, readOnly: true}
  volumes:
    - name: test
      configMap: {name: {{ $name }}}
