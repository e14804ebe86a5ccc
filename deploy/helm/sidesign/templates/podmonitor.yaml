{{- if and .Values.enabled .Values.podMonitor.enabled }}
{{- if and .Values.config (not (regexMatch "\\badmin\"?:\\s*[\"']?(0\\.0\\.0\\.0|\\[::\\])?:9464\\b" (regexReplaceAll "(?m)#.*" .Values.config ""))) }}
  {{- fail "sidesign.podMonitor would have nothing to scrape; put admin: \":9464\" in sidesign.config" }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ toJson .Values.name }}
  namespace: {{ toJson .Release.Namespace }}
  {{- with .Values.podMonitor.labels }}
  labels: {{ toJson . }}
  {{- end }}
spec:
  selector:
    matchLabels: {sidesign-agent: {{ toJson .Values.name }}}
  podMetricsEndpoints:
    - port: sidesign-admin
{{- end }}
