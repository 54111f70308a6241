# The old pod must let go of the volume first. The new one catches up from the streams.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: volfeed-recorder
  labels: &labels
    app.kubernetes.io/name: volfeed
    app.kubernetes.io/component: recorder
    app.kubernetes.io/part-of: volfeed
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # the Service's VOLFEED_... variables would look like settings
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: recorder
          image: volfeed:0.1.0
          args: [run, /etc/volfeed/volfeed.toml, --role, recorder, --port, "8642"]
          envFrom:
            - secretRef: {name: volfeed-environment, optional: true}
          env:
            - {name: NUMBA_CACHE_DIR, value: /tmp/kernels}
            - name: REDIS_PASSWORD
              valueFrom: {secretKeyRef: {name: volfeed, key: redis-password}}
            - {name: VOLFEED_REDIS__URL, value: "redis://:$(REDIS_PASSWORD)@valkey:6379"}
            - {name: VOLFEED_HTTP__HOST, value: 0.0.0.0}
            - name: VOLFEED_HTTP__READ_TOKEN
              valueFrom: {secretKeyRef: {name: volfeed, key: read-token}}
          ports:
            - {name: http, containerPort: 8642}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/volfeed, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            - {name: history, mountPath: /var/lib/volfeed}
      volumes:
        - {name: config, configMap: {name: volfeed-config}}
        - {name: tmp, emptyDir: {}}
        - {name: history, persistentVolumeClaim: {claimName: volfeed-history}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: volfeed-history
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 50Gi}}
