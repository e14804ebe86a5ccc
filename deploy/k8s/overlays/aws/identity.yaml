# Leave the service account without a role annotation and a Pod Identity association:
# with either, EKS hands a token to every container, and the app could call KMS itself.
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
            - name: AWS_ROLE_ARN
              value: arn:aws:iam::111122223333:role/sidesign-payments  # replace
            - name: AWS_REGION
              value: eu-west-1  # replace
            - name: AWS_WEB_IDENTITY_TOKEN_FILE
              value: /run/secrets/aws/token
            - name: AWS_EC2_METADATA_DISABLED  # never fall back on the node's role
              value: "true"
          volumeMounts:
            - name: sidesign-aws
              mountPath: /run/secrets/aws
              readOnly: true
      volumes:
        - name: sidesign-aws
          projected:
            sources:
              - serviceAccountToken: {path: token, audience: sts.amazonaws.com, expirationSeconds: 3600}
