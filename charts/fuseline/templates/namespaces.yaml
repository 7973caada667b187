{{- range include "fuseline.namespaces" . | fromJsonArray }}
{{- include "fuseline.namespaced" (dict
  "root" $
  "namespace" .
  "role" (printf "%s-watch" (include "fuseline.fullname" $))
  "labels" (include "fuseline.labels" $)) }}
{{- end }}
