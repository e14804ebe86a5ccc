apiVersion: v2
name: sidesign
description: Adds the sidesign request-signing sidecar to the workloads of a chart that depends on it
version: 0.1.0
kubeVersion: ">=1.29.0-0"  # native sidecars
home: https://github.com/sidesign/sidesign
annotations:
  artifacthub.io/license: Apache-2.0
