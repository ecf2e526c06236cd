cluster: shop
service: /node_modules/eropsar/examples/shop/service.mjs
dataDir: /data
listenHost: 0.0.0.0
# No TLS: the replicas share a private network, and their ports are published on loopback alone.
insecure: true
adminTokenFile: /run/secrets/admin-token
replicas:
  - { id: a, address: "a:7001", peerAddress: "a:7101", httpAddress: "a:7201" }
  - { id: b, address: "b:7001", peerAddress: "b:7101", httpAddress: "b:7201" }
  - { id: c, address: "c:7001", peerAddress: "c:7101", httpAddress: "c:7201" }
