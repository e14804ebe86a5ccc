# A policy covers the whole Pod, so the app's own ports are closed unless another policy opens them.
# This one does not: policies add up, and it would undo whatever else the namespace denies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sidesign
spec:
  podSelector:
    matchLabels: {sidesign-agent: sidesign}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}  # replace with your Prometheus's
      ports: [{port: 9464}]
