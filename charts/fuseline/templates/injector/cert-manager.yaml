{{- $certManager := .Values.injector.certificate.certManager -}}
{{- $name := include "fuseline.injector.name" . -}}
{{- if $certManager.enabled -}}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "fuseline.injector.metadata" . | nindent 2 }}
spec:
  secretName: {{ include "fuseline.injector.secret" . }}
  dnsNames: [{{ include "fuseline.injector.host" . }}]
  issuerRef: {{ $certManager.issuerRef | default (dict "kind" "Issuer" "name" (printf "%s-ca" $name)) | toJson }}
{{- if not $certManager.issuerRef }}
{{- /* A CA that outlives renewals: the API server trusts both the old and the new certificate. */}}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "fuseline.injector.metadata" . | nindent 2 }}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: {{ $name }}-ca
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "fuseline.labels" . | nindent 4 }}
spec:
  isCA: true
  commonName: {{ $name }}-ca
  secretName: {{ $name }}-ca
  duration: 87600h
  privateKey: {rotationPolicy: Never}
  issuerRef: {kind: Issuer, name: {{ $name }}}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: {{ $name }}-ca
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "fuseline.labels" . | nindent 4 }}
spec:
  ca: {secretName: {{ $name }}-ca}
{{- end }}
{{- end }}
