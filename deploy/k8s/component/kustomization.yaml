# Adds the sidecar to each Deployment, StatefulSet, DaemonSet, Job and CronJob that has the label
# sidesign=enabled, and gives the socket to its first container. sidecar.yaml has all that is added.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - sidecar.yaml

# An empty patch drops null fields, which Helm charts leave and replacements cannot add to.
patches:
  - target: {labelSelector: sidesign=enabled, group: apps|batch}
    patch: '{apiVersion: v1, kind: Any, metadata: {name: any}}'

# Replacements, unlike patches, need no container's name, and add to a list whether or not it exists.
replacements:
  - source:
      name: sidesign-template
      fieldPath: metadata.labels.sidesign-agent
    targets:
      - select: {labelSelector: sidesign=enabled, group: apps}
        fieldPaths: [spec.template.metadata.labels.sidesign-agent]
        options: {create: true}
      - select: {labelSelector: sidesign=enabled, kind: Job}
        fieldPaths: [spec.template.metadata.labels.sidesign-agent]
        options: {create: true}
      - select: {labelSelector: sidesign=enabled, kind: CronJob}
        fieldPaths: [spec.jobTemplate.spec.template.metadata.labels.sidesign-agent]
        options: {create: true}
  - source:
      name: sidesign-template
      fieldPath: spec.initContainers.[name=sidesign]
    targets:
      - select: {labelSelector: sidesign=enabled, group: apps}
        fieldPaths: ["spec.template.spec.initContainers.[name=sidesign]"]
        options: {create: true}
      - select: {labelSelector: sidesign=enabled, kind: Job}
        fieldPaths: ["spec.template.spec.initContainers.[name=sidesign]"]
        options: {create: true}
      - select: {labelSelector: sidesign=enabled, kind: CronJob}
        fieldPaths: ["spec.jobTemplate.spec.template.spec.initContainers.[name=sidesign]"]
        options: {create: true}
  - source:
      name: sidesign-template
      fieldPath: spec.containers.[name=app].volumeMounts.[name=sidesign-socket]
    targets:
      - select: {labelSelector: sidesign=enabled, group: apps}
        fieldPaths: ["spec.template.spec.containers.0.volumeMounts.[name=sidesign-socket]"]
        options: {create: true}
      - select: {labelSelector: sidesign=enabled, kind: Job}
        fieldPaths: ["spec.template.spec.containers.0.volumeMounts.[name=sidesign-socket]"]
        options: {create: true}
      - select: {labelSelector: sidesign=enabled, kind: CronJob}
        fieldPaths: ["spec.jobTemplate.spec.template.spec.containers.0.volumeMounts.[name=sidesign-socket]"]
        options: {create: true}
  # The socket's mode is 0660, so the app joins its group. fsGroup would also re-own the app's volumes.
  - source:
      name: sidesign-template
      fieldPath: spec.initContainers.[name=sidesign].securityContext.runAsGroup
    targets:
      - select: {labelSelector: sidesign=enabled, group: apps}
        fieldPaths: ["spec.template.spec.securityContext.supplementalGroups.[=19464]"]
        options: {create: true}
      - select: {labelSelector: sidesign=enabled, kind: Job}
        fieldPaths: ["spec.template.spec.securityContext.supplementalGroups.[=19464]"]
        options: {create: true}
      - select: {labelSelector: sidesign=enabled, kind: CronJob}
        fieldPaths: ["spec.jobTemplate.spec.template.spec.securityContext.supplementalGroups.[=19464]"]
        options: {create: true}
  - source:
      name: sidesign-template
      fieldPath: spec.volumes.[name=sidesign-socket]
    targets:
      - select: {labelSelector: sidesign=enabled, group: apps}
        fieldPaths: ["spec.template.spec.volumes.[name=sidesign-socket]"]
        options: {create: true}
      - select: {labelSelector: sidesign=enabled, kind: Job}
        fieldPaths: ["spec.template.spec.volumes.[name=sidesign-socket]"]
        options: {create: true}
      - select: {labelSelector: sidesign=enabled, kind: CronJob}
        fieldPaths: ["spec.jobTemplate.spec.template.spec.volumes.[name=sidesign-socket]"]
        options: {create: true}
  - source:
      name: sidesign-template
      fieldPath: spec.volumes.[name=sidesign-config]
    targets:
      - select: {labelSelector: sidesign=enabled, group: apps}
        fieldPaths: ["spec.template.spec.volumes.[name=sidesign-config]"]
        options: {create: true}
      - select: {labelSelector: sidesign=enabled, kind: Job}
        fieldPaths: ["spec.template.spec.volumes.[name=sidesign-config]"]
        options: {create: true}
      - select: {labelSelector: sidesign=enabled, kind: CronJob}
        fieldPaths: ["spec.jobTemplate.spec.template.spec.volumes.[name=sidesign-config]"]
        options: {create: true}
  - source:
      name: sidesign-template
      fieldPath: spec.volumes.[name=sidesign-secrets]
    targets:
      - select: {labelSelector: sidesign=enabled, group: apps}
        fieldPaths: ["spec.template.spec.volumes.[name=sidesign-secrets]"]
        options: {create: true}
      - select: {labelSelector: sidesign=enabled, kind: Job}
        fieldPaths: ["spec.template.spec.volumes.[name=sidesign-secrets]"]
        options: {create: true}
      - select: {labelSelector: sidesign=enabled, kind: CronJob}
        fieldPaths: ["spec.jobTemplate.spec.template.spec.volumes.[name=sidesign-secrets]"]
        options: {create: true}

# Transformers run after replacements.
transformers:
  - |-
    apiVersion: builtin
    kind: PatchTransformer
    metadata: {name: drop-sidesign-template}
    patch: '{apiVersion: v1, kind: Pod, metadata: {name: sidesign-template}, $patch: delete}'
