# A DaemonSet makes a Pod only for a Node.
apiVersion: v1
kind: Node
metadata: {name: node}
---
# It stands for the Prometheus Operator's, and has no schema: the render package holds a PodMonitor to the operator's types.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: podmonitors.monitoring.coreos.com}
spec:
  group: monitoring.coreos.com
  scope: Namespaced
  names: {kind: PodMonitor, plural: podmonitors}
  versions:
    - name: v1
      served: true
      storage: true
      schema: {openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}
