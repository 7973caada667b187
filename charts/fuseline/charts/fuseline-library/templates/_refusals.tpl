{{/* The injector's refusals, in its words. The tests hold the two together. */}}

{{- define "fuseline.meshContainers" -}}
["istio-proxy", "istio-init", "istio-validation", "linkerd-proxy", "linkerd-init"]
{{- end }}

{{/* Takes a pod template and the result of fuseline.mode. */}}
{{- define "fuseline.refuse.volumes" -}}
{{- $parts := last . -}}
{{- range $own := (first .).spec.volumes -}}
  {{- range $parts.volumes -}}
    {{- if eq .name $own.name }}{{ fail (printf "the pod has a volume named %s, which the sidecar needs" .name) }}{{ end -}}
  {{- end -}}
{{- end -}}
{{- end }}

{{/* Takes the same. */}}
{{- define "fuseline.refuse.transparent" -}}
{{- $pod := first . -}}
{{- $spec := $pod.spec -}}
{{- $uid := int64 (last .).sidecar.securityContext.runAsUser -}}
{{- $init := $spec.initContainers | default list -}}
{{- $reasons := list -}}

{{- if $spec.hostNetwork -}}
  {{- $reasons = append $reasons "the pod uses the host network (hostNetwork), so the rules would capture the whole node" -}}
{{- end -}}

{{- /* Plain init containers have ended before there are any rules. */ -}}
{{- $captured := $spec.containers -}}
{{- range $init -}}
  {{- if eq (toString .restartPolicy) "Always" }}{{ $captured = append $captured . }}{{ end -}}
{{- end -}}
{{- range $captured -}}
  {{- $user := (.securityContext | default dict).runAsUser -}}
  {{- if kindIs "invalid" $user }}{{ $user = ($spec.securityContext | default dict).runAsUser }}{{ end -}}
  {{- if and (not (kindIs "invalid" $user)) (eq (int64 $user) $uid) -}}
    {{- $reasons = append $reasons (printf "container %s runs as the sidecar's UID %d, which the rules exempt" .name $uid) -}}
  {{- end -}}
{{- end -}}

{{- $meshed := "Istio or Linkerd captures this pod's traffic already" -}}
{{- range concat $spec.containers $init -}}
  {{- if has .name (include "fuseline.meshContainers" . | fromJsonArray) }}{{ $reasons = append $reasons $meshed }}{{ end -}}
{{- end -}}
{{- $marks := list
  "sidecar.istio.io/status" "sidecar.istio.io/inject=true"
  "istio.io/dataplane-mode=ambient" "ambient.istio.io/redirection=enabled"
  "linkerd.io/proxy-version" "linkerd.io/inject=enabled" "linkerd.io/inject=ingress" -}}
{{- range $kind := list "labels" "annotations" -}}
  {{- range $key, $value := get ($pod.metadata | default dict) $kind | default dict -}}
    {{- if or (has $key $marks) (has (printf "%s=%v" $key $value) $marks) }}{{ $reasons = append $reasons $meshed }}{{ end -}}
  {{- end -}}
{{- end -}}

{{- with $reasons -}}
  {{- fail (printf "transparent capture is refused: %s; set sidecar.capture to env or none" (first .)) -}}
{{- end -}}
{{- end }}
