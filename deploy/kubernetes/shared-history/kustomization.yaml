# Lets the publishers read the recorder's files, which GET /v1/surfaces/{underlying}?at= needs.
# It takes a storage class with ReadWriteMany. A claim's mode is fixed once it is made, so apply
# this in place of the base from the start.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [../base]

patches:
  - patch: |
      apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: volfeed-history}
      spec: {accessModes: [ReadWriteMany]}
  - patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: volfeed-publisher}
      spec:
        template:
          spec:
            containers:
              - name: publisher
                volumeMounts:
                  - {name: history, mountPath: /var/lib/volfeed, readOnly: true}
            volumes:
              - name: history
                persistentVolumeClaim: {claimName: volfeed-history, readOnly: true}
