# pod.yaml adds the probes, the security context and the shared settings.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pasa-aggregator
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/name: pasa-aggregator }
  template:
    metadata:
      labels: { app.kubernetes.io/name: pasa-aggregator }
    spec:
      containers:
        - name: pasa
          image: pasa
          args: [serve, --host=0.0.0.0, --port=8000]
          env:
            - name: PASA_TOKEN
              valueFrom:
                secretKeyRef: { name: pasa, key: token }
          ports:
            - { name: http, containerPort: 8000 }
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 2Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: pasa-aggregator
  labels: { app.kubernetes.io/name: pasa-aggregator }
spec:
  selector: { app.kubernetes.io/name: pasa-aggregator }
  ports:
    - { name: http, port: 8000, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pasa-aggregator
spec:
  maxUnavailable: 1
  # No pod is ready before Redis answers, and that must not hold up a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: pasa-aggregator }
