{{/* What a namespace with sidecars needs. Takes a dict of root, namespace, role and labels. */}}
{{- define "fuseline.namespaced" -}}
{{- $values := .root.Values -}}
{{- if $values.configMap.create }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ quote $values.configMap.name }}
  namespace: {{ quote .namespace }}
  labels:
    {{- .labels | nindent 4 }}
    fuseline.io/config: "true"
data:
  {{- $text := $values.configText | default (printf "%s\n" (toYaml $values.config)) }}
  {{- dict "fuseline.yaml" $text | toYaml | nindent 2 }}
{{- end }}
{{- if $values.sidecar.watch.enabled }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ .role }}
  namespace: {{ quote .namespace }}
  labels:
    {{- .labels | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: {{ prepend $values.sidecar.watch.extraConfigMaps $values.configMap.name | uniq | toJson }}
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ .role }}
  namespace: {{ quote .namespace }}
  labels:
    {{- .labels | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ .role }}}
subjects:
  {{- /* A sidecar runs as its pod's account, and any pod here could mount the ConfigMap anyway. */}}
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:serviceaccounts:{{ .namespace }}"}
{{- end }}
{{- end }}
