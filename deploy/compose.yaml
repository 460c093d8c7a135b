# The whole system on one machine. Run make-secrets.sh first; see docs/deployment.md.
name: couponry

x-locked: &locked
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-couponry: &couponry
  <<: *locked
  build: {context: .., dockerfile: deploy/Dockerfile, target: couponry}
  tmpfs: [/tmp]

services:
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment: {POSTGRES_USER: couponry}
    env_file: [secrets/postgres.env]
    volumes: ["ledger:/var/lib/postgresql/data"]

  couponry-controller:
    <<: *couponry
    command: [controller]
    restart: unless-stopped
    deploy: {replicas: 2}
    depends_on: [postgres]
    env_file: [secrets/ledger.env]
    secrets: [tls.crt, tls.key, backend.key, engine.key, operator.key, monitor.key]
    volumes: ["./config/controller.toml:/etc/couponry/couponry.toml:ro"]
    ports: ["127.0.0.1::9052"]  # the status page, on a free port for each

  couponry-engine:
    <<: *couponry
    command: [engine]
    restart: unless-stopped
    stop_grace_period: 30s
    deploy:
      replicas: 2
      resources: {limits: {cpus: "2"}}
    secrets: [tls.crt, tls.key, ca.crt, backend.key, engine.key, monitor.key]
    volumes:
      - ./config/engine.toml:/etc/couponry/couponry.toml:ro
      - decisions:/var/lib/couponry/decisions

  couponry-envoy:
    <<: *locked
    build: {context: .., dockerfile: deploy/Dockerfile, target: envoy}
    restart: unless-stopped
    secrets: [tls.crt, tls.key, ca.crt]
    ports: ["127.0.0.1:8443:8443"]

  couponry-admin:
    <<: *couponry
    profiles: [admin]
    env_file: [secrets/ledger.env]
    secrets: [ca.crt, operator.key]
    volumes:
      - ./config/admin.toml:/etc/couponry/couponry.toml:ro
      - decisions:/var/lib/couponry/decisions:ro

  prometheus:
    image: prom/prometheus:v2.42.0
    restart: unless-stopped
    secrets: [ca.crt, monitor.key]
    volumes: ["./monitoring:/etc/prometheus:ro", "metrics:/prometheus"]
    ports: ["127.0.0.1:9090:9090"]

volumes:
  ledger:
  decisions:
  metrics:

secrets:
  ca.crt: {file: secrets/ca.crt}
  tls.crt: {file: secrets/tls.crt}
  tls.key: {file: secrets/tls.key}
  backend.key: {file: secrets/backend.key}
  engine.key: {file: secrets/engine.key}
  operator.key: {file: secrets/operator.key}
  monitor.key: {file: secrets/monitor.key}
