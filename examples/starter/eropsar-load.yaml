# What `eropsar load` runs: a steady urgent client, beside a batch job that goes as fast as it can.
version: 1
proto: ./proto/counter.proto
duration: 5s

clients:
  - id: load-urgent
    priority: 1
    rate: 50
    calls:
      - { method: Add, data: { name: "page-{{int 1 100}}", amount: 1 } }
      - { method: Get, data: { name: "page-{{int 1 100}}" } }

  - id: load-batch
    priority: 9
    concurrency: 16
    calls:
      - { method: Add, data: { name: "batch-{{user}}", amount: "{{int 1 9}}" } }

thresholds:
  - errors = 0
