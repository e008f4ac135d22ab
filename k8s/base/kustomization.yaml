# It needs a Secret named pasa, with the keys redis-url and token. See docs/guides/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [consumer.yaml, aggregator.yaml]

patches:
  - path: pod.yaml
    target: { kind: Deployment }

images:
  - { name: pasa, newName: registry.example.com/pasa, newTag: 0.1.0 }

configMapGenerator:
  # The services take up an edit while they run, so the name stays and the pods do too.
  - name: pasa-models
    files: [models.toml]
    options: { disableNameSuffixHash: true }
  # This name ends in a hash of the content, so an edit rolls the pods.
  - name: pasa-settings
    literals:
      - PASA_KAFKA=kafka.example.com:9092
      - PASA_TOPIC=observations
      - PASA_NAMESPACE=pasa
      - PASA_MODELS=/etc/pasa/models/models.toml
      - PASA_LOG_JSON=true
