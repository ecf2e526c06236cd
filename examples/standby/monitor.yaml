# Three agents stand for three hosts. The third runs no server; it makes a majority possible when one host is lost.
domain: standby
secretFile: ./secret
dataDir: ./data
agents:
  - { id: primary, address: "127.0.0.1:7201" }
  - { id: standby, address: "127.0.0.1:7202" }
  - { id: witness, address: "127.0.0.1:7203" }
