cluster: bank
service: ./service.mjs
dataDir: ./data
replicas:
  - { id: a, address: "127.0.0.1:7201", peerAddress: "127.0.0.1:7301" }
  - { id: b, address: "127.0.0.1:7202", peerAddress: "127.0.0.1:7302" }
  - { id: c, address: "127.0.0.1:7203", peerAddress: "127.0.0.1:7303" }
