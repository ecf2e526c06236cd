cluster: shop
service: /node_modules/eropsar/examples/shop/service.mjs
dataDir: /data
listenHost: 0.0.0.0
tls: { ca: certs/ca.pem, cert: "certs/{id}.pem", key: "certs/{id}.key" }
identity: { from: certificate }
adminTokenFile: certs/admin-token
# An id is the name of a pod, and a host is that pod's name in the headless service.
replicas:
  - id: shop-0
    address: shop-0.shop-peers.shop.svc.cluster.local:7001
    peerAddress: shop-0.shop-peers.shop.svc.cluster.local:7101
    httpAddress: shop-0.shop-peers.shop.svc.cluster.local:7201
  - id: shop-1
    address: shop-1.shop-peers.shop.svc.cluster.local:7001
    peerAddress: shop-1.shop-peers.shop.svc.cluster.local:7101
    httpAddress: shop-1.shop-peers.shop.svc.cluster.local:7201
  - id: shop-2
    address: shop-2.shop-peers.shop.svc.cluster.local:7001
    peerAddress: shop-2.shop-peers.shop.svc.cluster.local:7101
    httpAddress: shop-2.shop-peers.shop.svc.cluster.local:7201
