# It creates the topic. It fails until Kafka is up, and a retry repeats no flight.
apiVersion: batch/v1
kind: Job
metadata:
  name: pasa-flights
spec:
  backoffLimit: 20
  template:
    spec:
      restartPolicy: OnFailure
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: pasa
          image: registry.example.com/pasa:0.1.0
          # A Job cannot be changed, so it does without the settings, whose name changes.
          args: [demo, "--kafka=kafka.pasa-trial.svc:9092", --rate=1000]
          resources:
            requests: { cpu: 100m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
