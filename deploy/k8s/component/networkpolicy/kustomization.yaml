# Optional: lets only the monitoring namespace reach the admin port.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - networkpolicy.yaml
