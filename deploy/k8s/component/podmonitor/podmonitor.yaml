apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: sidesign
spec:
  selector:
    matchLabels: {sidesign-agent: sidesign}
  podMetricsEndpoints:
    - port: sidesign-admin
