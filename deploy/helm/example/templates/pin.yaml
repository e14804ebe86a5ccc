# This PIN guards a key that dies with its Pod. Keep a real one out of your repository.
apiVersion: v1
kind: Secret
metadata:
  name: sidesign
type: Opaque
data:
  pin: {{ b64enc "trial-only-pin" }}
