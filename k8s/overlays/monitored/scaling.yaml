# KEDA reads the offsets that the consumers commit, and starts no more of them than partitions.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: pasa-consumer
spec:
  scaleTargetRef: { name: pasa-consumer }
  minReplicaCount: 1 # With none, every partition would be reported as abandoned.
  maxReplicaCount: 16
  triggers:
    - type: kafka
      metadata:
        bootstrapServersFromEnv: PASA_KAFKA
        topicFromEnv: PASA_TOPIC
        consumerGroup: NAMESPACE-TOPIC # kustomization.yaml fills it in
        lagThreshold: "200000" # for each replica
        offsetResetPolicy: earliest
        excludePersistentLag: "true" # More consumers cannot help a partition that has stopped.
