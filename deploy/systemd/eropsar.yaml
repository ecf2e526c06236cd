# /etc/eropsar/eropsar.yaml, the same on every machine.
cluster: shop
service: /srv/shop/service.mjs
dataDir: /var/lib/eropsar
listenHost: 0.0.0.0
tls: { ca: certs/ca.pem, cert: "certs/{id}.pem", key: "certs/{id}.key" }
identity: { from: certificate }
replicas:
  - { id: a, address: "a.shop.internal:7001", peerAddress: "a.shop.internal:7101", httpAddress: "a.shop.internal:7201" }
  - { id: b, address: "b.shop.internal:7001", peerAddress: "b.shop.internal:7101", httpAddress: "b.shop.internal:7201" }
  - { id: c, address: "c.shop.internal:7001", peerAddress: "c.shop.internal:7101", httpAddress: "c.shop.internal:7201" }
