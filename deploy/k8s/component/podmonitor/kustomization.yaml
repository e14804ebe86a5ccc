# Optional: has the Prometheus Operator scrape each sidecar. The config must have admin: ":9464".
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - podmonitor.yaml
