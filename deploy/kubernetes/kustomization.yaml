# In this folder:
#   npx eropsar certs --client checkout
#   openssl rand -hex 24 > certs/admin-token
#   kubectl apply -k .
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: shop
resources: [resources.yaml]
images:
  - { name: eropsar, newName: registry.example.com/shop, newTag: "1" }
# Their names get a hash of their content, so a change restarts the pods, one at a time.
configMapGenerator:
  - { name: shop-config, files: [eropsar.yaml] }
secretGenerator:
  - name: shop-certs
    files:
      - certs/admin-token
      - certs/ca.pem
      - certs/shop-0.pem
      - certs/shop-0.key
      - certs/shop-1.pem
      - certs/shop-1.key
      - certs/shop-2.pem
      - certs/shop-2.key
