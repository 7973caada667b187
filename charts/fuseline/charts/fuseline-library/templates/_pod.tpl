{{/* For your own pod template. Each takes this chart's context: .Subcharts.fuseline. */}}

{{/*
Takes a list of that context and a pod template as YAML, and adds what the injector would:
the label, the sidecar, its volumes and pull secrets, and the app's variables.
*/}}
{{- define "fuseline.inject" -}}
{{- $root := first . -}}
{{- $pod := last . | fromYaml -}}
{{- if not (dig "spec" "containers" nil $pod) -}}
  {{- fail (printf "fuseline.inject needs a pod template: %s" ($pod.Error | default "it has no spec.containers")) -}}
{{- end -}}
{{- $spec := $pod.spec -}}
{{- $values := $root.Values -}}
{{- $parts := include "fuseline.mode" (dict "root" $root "mode" $values.sidecar.capture "configMap" $values.configMap.name) | fromYaml -}}
{{- $native := include "fuseline.native" $root -}}
{{- $init := $spec.initContainers | default list -}}

{{- /* A classic sidecar is not yet running while init containers do. */ -}}
{{- range $app := concat $spec.containers (ternary $init list (eq $native "true")) -}}
  {{- include "fuseline.inject.prepend" (list $app "env" $parts.appEnv) -}}
  {{- include "fuseline.inject.prepend" (list $app "volumeMounts" $parts.appVolumeMounts) -}}
{{- end -}}
{{- if $native -}}
  {{- $_ := set $spec "initContainers" (prepend $init $parts.sidecar) -}}
{{- else -}}
  {{- $_ := set $spec "containers" (append $spec.containers $parts.sidecar) -}}
{{- end -}}
{{- $_ := set $spec "volumes" (concat ($spec.volumes | default list) $parts.volumes) -}}
{{- include "fuseline.inject.prepend" (list $spec "imagePullSecrets" $parts.imagePullSecrets) -}}
{{- mergeOverwrite $pod (dict "metadata" (dict "labels" (dict "fuseline.io/injected" "true"))) | toYaml -}}
{{- end }}

{{/* Takes an object, the key of one of its lists, and items to put first unless their name is taken. */}}
{{- define "fuseline.inject.prepend" -}}
{{- $object := index . 0 -}}
{{- $key := index . 1 -}}
{{- $own := get $object $key | default list -}}
{{- $taken := list -}}
{{- range $own }}{{ $taken = append $taken .name }}{{ end -}}
{{- $new := list -}}
{{- range index . 2 -}}
  {{- if not (has .name $taken) }}{{ $new = append $new . }}{{ end -}}
{{- end -}}
{{- if $new }}{{ $_ := set $object $key (concat $new $own) }}{{ end -}}
{{- end }}

{{/* The ConfigMap and the watch's RBAC, in the release's namespace. */}}
{{- define "fuseline.objects" -}}
{{- include "fuseline.namespaced" (dict
  "root" .
  "namespace" .Release.Namespace
  "role" (printf "%s-fuseline-watch" .Release.Name)
  "labels" (printf "app.kubernetes.io/instance: %q" .Release.Name)) -}}
{{- end }}
