# One server. For failover, leave this out and point VOLFEED_REDIS__URL at Sentinel or a Cluster.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: valkey
  labels: &labels {app.kubernetes.io/name: valkey, app.kubernetes.io/part-of: volfeed}
spec:
  serviceName: valkey
  replicas: 1
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 1000
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: valkey
          image: valkey/valkey:8.1.4-alpine
          command:
            - valkey-server
            - --requirepass
            - $(REDISCLI_AUTH)
            - --maxmemory-policy
            - noeviction
            # Half the limit, which leaves room for the fork that rewrites the log.
            - --maxmemory
            - 2gb
            - --appendonly
            - "yes"
            - --auto-aof-rewrite-min-size
            - 256mb
            - --save
            - ""
          workingDir: /data
          env:
            - name: REDISCLI_AUTH
              valueFrom: {secretKeyRef: {name: volfeed, key: redis-password}}
          ports:
            - {name: redis, containerPort: 6379}
          # The port is open while the data loads, so a long load is not taken for a death.
          livenessProbe:
            tcpSocket: {port: redis}
            failureThreshold: 6
          readinessProbe:
            exec: {command: [sh, -c, "valkey-cli ping | grep -q PONG"]}
            periodSeconds: 5
            timeoutSeconds: 3
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 10Gi}}
---
apiVersion: v1
kind: Service
metadata:
  name: valkey
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: valkey, app.kubernetes.io/part-of: volfeed}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
