# pod.yaml adds the probes, the security context and the shared settings.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pasa-consumer
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/name: pasa-consumer }
  template:
    metadata:
      labels: { app.kubernetes.io/name: pasa-consumer }
    spec:
      containers:
        - name: pasa
          image: pasa
          args: [consume, --metrics-host=0.0.0.0, --metrics-port=8001]
          ports:
            - { name: http, containerPort: 8001 }
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 2Gi }
          volumeMounts:
            - { name: kafka-login, mountPath: /etc/pasa/kafka, readOnly: true }
      volumes:
        - name: kafka-login
          secret: { secretName: pasa-kafka-login, optional: true }
---
apiVersion: v1
kind: Service
metadata:
  name: pasa-consumer
  labels: { app.kubernetes.io/name: pasa-consumer }
spec:
  clusterIP: None # It only lists the pods for Prometheus.
  selector: { app.kubernetes.io/name: pasa-consumer }
  ports:
    - { name: http, port: 8001, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pasa-consumer
spec:
  maxUnavailable: 1
  # No pod is ready before Redis answers, and that must not hold up a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: pasa-consumer }
