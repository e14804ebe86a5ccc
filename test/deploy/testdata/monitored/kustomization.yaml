namespace: sidesign-example
resources: [../../../../deploy/k8s/overlays/softhsm]
components:
  - ../../../../deploy/k8s/component/podmonitor
  - ../../../../deploy/k8s/component/networkpolicy
