# Empty values, as Helm charts leave them.
apiVersion: apps/v1
kind: Deployment
metadata: {name: deployment, labels: {sidesign: enabled}}
spec:
  selector: {matchLabels: {app: deployment}}
  template:
    metadata: {labels: {app: deployment}}
    spec:
      securityContext: {}
      initContainers: []
      containers:
        - name: web
          image: web
          securityContext: {runAsNonRoot: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}, seccompProfile: {type: RuntimeDefault}}
          volumeMounts:
      volumes:
---
# Things of its own in every list, and values that a careless trip through YAML would change.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: statefulset, labels: {sidesign: enabled}}
spec:
  selector: {matchLabels: {app: statefulset}}
  template:
    metadata: {labels: {app: statefulset}}
    spec:
      securityContext: {runAsUser: 1000680000, fsGroup: 2000, supplementalGroups: [3000]}
      initContainers:
        - name: migrate
          image: ledger
          securityContext: {runAsNonRoot: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: ledger
          image: ledger
          args:
            - "007"
            - "5000.00"
            - "1e5"
            - "no"
            - "2026-01-01"
            - |
              ---
              Zoë
          securityContext: {runAsNonRoot: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}, seccompProfile: {type: RuntimeDefault}}
          volumeMounts: [{name: data, mountPath: /data}]
        - name: log-shipper
          image: shipper
          securityContext: {runAsNonRoot: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}, seccompProfile: {type: RuntimeDefault}}
      volumes: [{name: data, emptyDir: {}}]
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {name: daemonset, labels: {sidesign: enabled}}
spec:
  selector: {matchLabels: {app: daemonset}}
  template:
    metadata: {labels: {app: daemonset}}
    spec:
      containers:
        - name: node
          image: node
          securityContext: {runAsNonRoot: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}, seccompProfile: {type: RuntimeDefault}}
---
apiVersion: batch/v1
kind: Job
metadata: {name: job, labels: {sidesign: enabled}}
spec:
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: payout
          image: payout
          securityContext: {runAsNonRoot: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}, seccompProfile: {type: RuntimeDefault}}
---
apiVersion: batch/v1
kind: CronJob
metadata: {name: cronjob, labels: {sidesign: enabled}}
spec:
  schedule: "0 3 * * *"
  suspend: true
  jobTemplate:
    spec:
      template:
        spec:
          restartPolicy: OnFailure
          containers:
            - name: payout
              image: payout
              securityContext: {runAsNonRoot: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}, seccompProfile: {type: RuntimeDefault}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: unlabelled}
spec:
  selector: {matchLabels: {app: unlabelled}}
  template:
    metadata: {labels: {app: unlabelled}}
    spec:
      containers:
        - name: web
          image: web
          securityContext: {runAsNonRoot: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}, seccompProfile: {type: RuntimeDefault}}
---
# Not a workload: strict decoding fails if the component adds anything to it.
apiVersion: v1
kind: Service
metadata: {name: service, labels: {sidesign: enabled}}
spec: {ports: [{port: 80}]}
