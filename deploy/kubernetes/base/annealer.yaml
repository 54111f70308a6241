# The global search, the models other than Heston, and any live notes. Surfaces go on without it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: volfeed-annealer
  labels: &labels
    app.kubernetes.io/name: volfeed
    app.kubernetes.io/component: annealer
    app.kubernetes.io/part-of: volfeed
spec:
  replicas: 1
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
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
      initContainers:
        # numba reads a cache only where it can write, and compiles anew for another kind of CPU.
        # Doing that here keeps the old pod at work until this one can fit.
        - name: kernels
          image: volfeed:0.1.0
          command:
            - sh
            - -ec
            - |
              cp -RT /var/cache/volfeed "$NUMBA_CACHE_DIR"
              python -c "from volfeed.daemon.warm_up import warm_up; warm_up()"
          env:
            - {name: NUMBA_CACHE_DIR, value: /tmp/kernels}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      containers:
        - name: annealer
          image: volfeed:0.1.0
          args: [run, /etc/volfeed/volfeed.toml, --role, annealer, --port, "8642"]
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
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/volfeed, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: volfeed-config}}
        - {name: tmp, emptyDir: {}}
