# It needs the Prometheus Operator and KEDA in the cluster.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [../../base, service-monitors.yaml, scaling.yaml]

# KEDA owns the number of consumers, which each apply would otherwise put back.
patches:
  - target: { kind: Deployment, name: pasa-consumer }
    patch: |
      - { op: remove, path: /spec/replicas }

# KEDA must watch the consumers' group. The topic goes in first, since either name may have a dash.
replacements:
  - source: { kind: ConfigMap, name: pasa-settings, fieldPath: data.PASA_TOPIC }
    targets:
      - select: { kind: ScaledObject }
        fieldPaths: [spec.triggers.0.metadata.consumerGroup]
        options: { delimiter: "-", index: 1 }
  - source: { kind: ConfigMap, name: pasa-settings, fieldPath: data.PASA_NAMESPACE }
    targets:
      - select: { kind: ScaledObject }
        fieldPaths: [spec.triggers.0.metadata.consumerGroup]
        options: { delimiter: "-", index: 0 }
