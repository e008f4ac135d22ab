# It needs the Prometheus Operator and KEDA in the cluster.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [../../base, service-monitors.yaml, scaling.yaml]

# KEDA owns the number of consumers, which each apply would otherwise put back.
patches:
  - target: { kind: Deployment, name: pasa-consumer }
    patch: |
      - { op: remove, path: /spec/replicas }
