# What the consumer's and the aggregator's pods have in common.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    spec:
      # A Service named pasa would otherwise set PASA_PORT to tcp://ADDRESS:PORT.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # The last checkpoint can take 20 s when a server hangs.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: pasa
          envFrom:
            - configMapRef: { name: pasa-settings }
          env:
            - name: PASA_REDIS
              valueFrom:
                secretKeyRef: { name: pasa, key: redis-url }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: models, mountPath: /etc/pasa/models, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: models
          configMap: { name: pasa-models }
        - name: tmp
          emptyDir: {}
