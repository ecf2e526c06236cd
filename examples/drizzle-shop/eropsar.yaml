cluster: drizzle-shop
service: ./dist/service.js
dataDir: ./data
replicas:
  - { id: a, address: "127.0.0.1:7001", peerAddress: "127.0.0.1:7101", httpAddress: "127.0.0.1:7201" }
  - { id: b, address: "127.0.0.1:7002", peerAddress: "127.0.0.1:7102", httpAddress: "127.0.0.1:7202" }
  - { id: c, address: "127.0.0.1:7003", peerAddress: "127.0.0.1:7103", httpAddress: "127.0.0.1:7203" }
