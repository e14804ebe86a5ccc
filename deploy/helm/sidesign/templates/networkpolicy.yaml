{{- if and .Values.enabled .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ toJson .Values.name }}
  namespace: {{ toJson .Release.Namespace }}
spec:
  podSelector:
    matchLabels: {sidesign-agent: {{ toJson .Values.name }}}
  policyTypes: [Ingress]
  ingress:
    - from: {{ toJson .Values.networkPolicy.from }}
      ports: [{port: 9464}]
{{- end }}
