# Nothing may connect to these pods, but as the two policies below allow. A node's probes pass.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: volfeed-closed
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: volfeed}
  policyTypes: [Ingress]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: volfeed-publisher
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: volfeed, app.kubernetes.io/component: publisher}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: http}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: volfeed-valkey
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: valkey, app.kubernetes.io/part-of: volfeed}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: volfeed}
      ports: [{port: redis}]
