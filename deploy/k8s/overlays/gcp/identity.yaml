# The sidecar trades this token at a federation pool of its own (credentials.json). Grant the Pod's
# GKE identity nothing on the key: every container can get that one from the metadata server.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    spec:
      initContainers:
        - name: sidesign
          env:
            - name: GOOGLE_APPLICATION_CREDENTIALS
              value: /etc/sidesign/credentials.json
          volumeMounts:
            - name: sidesign-gcp
              mountPath: /run/secrets/gcp
              readOnly: true
      volumes:
        - name: sidesign-gcp
          projected:
            sources:
              - serviceAccountToken: {path: token, audience: sidesign-gcp, expirationSeconds: 3600}
