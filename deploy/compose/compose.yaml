# Three replicas of the example shop on one machine. In this folder:
#   openssl rand -hex 24 > admin-token
#   docker compose build && docker compose up --wait
name: shop

x-replica: &replica
  image: eropsar
  pull_policy: never
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  configs: [{ source: eropsar, target: /etc/eropsar/eropsar.yaml }]
  secrets: [admin-token]
  healthcheck:
    test:
      - CMD
      - node
      - --eval
      - fetch('http://' + process.env.EROPSAR_ID + ':7201/readyz').then((reply) => process.exit(Number(!reply.ok)))
    interval: 5s
    timeout: 5s
    start_period: 60s

# None depends on another: a replica is not healthy until a majority has started.
services:
  a:
    <<: *replica
    build: { context: ../.., dockerfile: deploy/Dockerfile }
    environment: { EROPSAR_ID: a }
    volumes: ["a:/data"]
    ports: ["127.0.0.1:7001:7001", "127.0.0.1:7201:7201"]
  b:
    <<: *replica
    environment: { EROPSAR_ID: b }
    volumes: ["b:/data"]
    ports: ["127.0.0.1:7002:7001", "127.0.0.1:7202:7201"]
  c:
    <<: *replica
    environment: { EROPSAR_ID: c }
    volumes: ["c:/data"]
    ports: ["127.0.0.1:7003:7001", "127.0.0.1:7203:7201"]

configs:
  eropsar: { file: ./eropsar.yaml }

secrets:
  admin-token: { file: ./admin-token }

volumes: { a: {}, b: {}, c: {} }
