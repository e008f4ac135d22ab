apiVersion: v1
kind: Namespace
metadata:
  name: pasa-trial
  labels: { pod-security.kubernetes.io/enforce: restricted }
