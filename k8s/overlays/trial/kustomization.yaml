# One Kafka broker, one Redis and the demo's flights, with no logins: only for trying PASA out.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

namespace: pasa-trial
resources: [../../base, namespace.yaml, kafka.yaml, redis.yaml, flights.yaml]

# An image that you have built and loaded into the cluster's nodes.
images:
  - { name: registry.example.com/pasa, newName: pasa }

configMapGenerator:
  - name: pasa-settings
    behavior: merge
    literals: ["PASA_KAFKA=kafka.pasa-trial.svc:9092"]

secretGenerator:
  - name: pasa
    literals: ["redis-url=redis://redis:6379/0", token=]
