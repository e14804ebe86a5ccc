{{/*
sidesign.inject renders one of your named templates, and adds the sidecar to each workload in it:

  {{ include "sidesign.inject" (list . "payments.deployment") }}
*/}}
{{- define "sidesign.inject" -}}
  {{- if not (and (kindIs "slice" .) (eq (len .) 2)) -}}
    {{- fail "call it as: include \"sidesign.inject\" (list . \"NAME OF YOUR TEMPLATE\")" -}}
  {{- end -}}
  {{- $root := first . -}}
  {{- $template := last . -}}
  {{- $values := required "sidesign must be a dependency of this chart, with no alias" $root.Values.sidesign -}}
  {{- $text := include $template $root -}}
  {{- if not $values.enabled -}}
    {{- $text -}}
  {{- else -}}
    {{- /* Helm heeds kubeVersion only in the top chart. */ -}}
    {{- if semverCompare "<1.29.0-0" $root.Capabilities.KubeVersion.Version -}}
      {{- fail "sidesign is a native sidecar, which needs Kubernetes 1.29" -}}
    {{- end -}}
    {{- $kinds := list -}}
    {{- $workloads := 0 -}}
    {{- range $document := regexSplit "(?m)^---([ \t]|\r?$)" $text -1 -}}
      {{- $object := fromYaml $document -}}
      {{- if $object.Error -}}
        {{- fail (printf "template %s is not valid YAML: %s" $template $object.Error) -}}
      {{- end -}}
      {{- if $object -}}
        {{- $kinds = append $kinds $object.kind -}}
        {{- if has $object.kind (list "Deployment" "StatefulSet" "DaemonSet" "Job" "CronJob") -}}
          {{- $pod := ((($object.spec).jobTemplate).spec).template | default ($object.spec).template -}}
          {{- if not (($pod).spec).containers -}}
            {{- fail (printf "template %s has a %s with no containers" $template $object.kind) -}}
          {{- end -}}
          {{- include "sidesign.addToPod" (list $pod $values) -}}
          {{- $document = toYaml $object -}}
          {{- $workloads = add1 $workloads -}}
        {{- end -}}
        {{- printf "\n---\n%s\n" $document -}}
      {{- end -}}
    {{- end -}}
    {{- if and $kinds (not $workloads) -}}
      {{- fail (printf "template %s has no Deployment, StatefulSet, DaemonSet, Job or CronJob, only %v" $template $kinds) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}

{{/* sidesign.addToPod changes a Pod template in place, and prints nothing. */}}
{{- define "sidesign.addToPod" -}}
  {{- $pod := first . -}}
  {{- $values := last . -}}
  {{- $spec := $pod.spec -}}
  {{- $added := include "sidesign.additions" $values | fromYaml -}}

  {{- $metadata := $pod.metadata | default dict -}}
  {{- $_ := set $metadata "labels" (set ($metadata.labels | default dict) "sidesign-agent" $values.name) -}}
  {{- $_ = set $pod "metadata" $metadata -}}
  {{- $_ = set $spec "initContainers" (append ($spec.initContainers | default list) $added.sidecar) -}}
  {{- $_ = set $spec "volumes" (concat ($spec.volumes | default list) $added.volumes) -}}

  {{- /* The socket's mode is 0660, so the app joins its group. fsGroup would also re-own the app's volumes. */ -}}
  {{- $security := $spec.securityContext | default dict -}}
  {{- $groups := append ($security.supplementalGroups | default list) $added.sidecar.securityContext.runAsGroup | uniq -}}
  {{- $_ = set $spec "securityContext" (set $security "supplementalGroups" $groups) -}}

  {{- $containers := dict -}}
  {{- range $spec.containers -}}
    {{- $_ = set $containers .name . -}}
  {{- end -}}
  {{- range $values.containers | default (list (first $spec.containers).name) -}}
    {{- $container := get $containers . | required (printf "sidesign.containers names %s, but the Pod has %v" . (keys $containers | sortAlpha)) -}}
    {{- $_ = set $container "volumeMounts" (append ($container.volumeMounts | default list) $added.appMount) -}}
  {{- end -}}
{{- end -}}
