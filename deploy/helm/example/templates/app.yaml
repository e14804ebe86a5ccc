{{ include "sidesign.inject" (list . "payments.app") }}

{{- define "payments.app" }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: payments
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: payments
spec:
  selector:
    matchLabels: {app: payments}
  template:
    metadata:
      labels: {app: payments}
    spec:
      serviceAccountName: payments
      automountServiceAccountToken: false
      containers:
        # Prints the headers for one request every ten seconds. It sends nothing to the provider.
        - name: app
          image: docker.io/curlimages/curl:8.16.0
          command: [sh, -c]
          args:
            - |
              trap exit TERM
              while true; do
                curl -sS --unix-socket /run/sidesign/agent.sock http://sidesign/v1/sign \
                  --json '{"profile": "straitsx", "method": "POST", "url": "/v1/fx/payouts", "body": {"amount": "100"}}'
                sleep 10 & wait
              done
          resources:
            requests: {cpu: 10m, memory: 16Mi}
            limits: {cpu: 200m, memory: 32Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000  # the uid under allow.uids
            runAsGroup: 1000
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
            seccompProfile:
              type: RuntimeDefault
{{- end }}
