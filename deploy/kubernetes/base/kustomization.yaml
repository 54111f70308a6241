# Push the image of deploy/Dockerfile to your registry, name it under `images`, and run:
#   kubectl create namespace volfeed
#   kubectl -n volfeed create secret generic volfeed \
#     --from-literal=read-token="$(openssl rand -hex 24)" \
#     --from-literal=post-token="$(openssl rand -hex 24)" \
#     --from-literal=redis-password="$(openssl rand -hex 24)"
#   kubectl apply -k deploy/kubernetes/base
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: volfeed

resources:
  - adapters.yaml
  - filter.yaml
  - calibrator.yaml
  - annealer.yaml
  - publisher.yaml
  - recorder.yaml
  - valkey.yaml
  - network.yaml

images:
  - {name: volfeed, newName: volfeed, newTag: 0.1.0}

# A generated name changes with the content, so an edit rolls the pods. List any term sheets
# of live notes here too: they then lie beside volfeed.toml.
configMapGenerator:
  - name: volfeed-config
    files: [volfeed.toml]
