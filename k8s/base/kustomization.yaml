# It needs a Secret named pasa, with the keys redis-url and token. See docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [consumer.yaml, aggregator.yaml]

patches:
  - path: pod.yaml
    target: { kind: Deployment }

images:
  - { name: pasa, newName: registry.example.com/pasa, newTag: 0.1.0 }

# Their names end in a hash of the content, so an edit rolls the pods.
configMapGenerator:
  - name: pasa-models
    files: [models.toml]
  - name: pasa-settings
    literals:
      - PASA_KAFKA=kafka.example.com:9092
      - PASA_TOPIC=observations
      - PASA_GROUP=pasa-observations
      - PASA_MODELS=/etc/pasa/models/models.toml
      - PASA_LOG_JSON=true
