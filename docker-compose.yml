# The whole stack on one machine, fed with a simulated survey: docker compose up --build
# Grafana is then on http://127.0.0.1:3000. Nothing here has a password: it is a demonstration.
name: skyledger

x-skyledger: &skyledger
  image: skyledger
  pull_policy: never
  environment:
    SKYLEDGER_KAFKA: kafka:19092
    SKYLEDGER_REDIS: redis://redis:6379

x-worker: &worker
  <<: *skyledger
  restart: unless-stopped
  stop_grace_period: 1m
  depends_on:
    init: {condition: service_completed_successfully}
  healthcheck:
    test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:9464/readyz')"]
    interval: 15s
    start_period: 30s

services:
  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 30s
      timeout: 20s
      start_period: 1m

  redis:
    image: valkey/valkey:9
    restart: unless-stopped
    command: [valkey-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction]
    ports: ["127.0.0.1:6379:6379"]
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD-SHELL, "valkey-cli ping | grep PONG"]
      interval: 5s

  survey:
    <<: *skyledger
    build: {context: ., dockerfile: deploy/Dockerfile}
    command: [simulate, --out, survey]
    volumes: ["survey:/home/skyledger/survey"]

  init:
    <<: *skyledger
    command: [init, --sensors, survey/sensors.toml, --catalogue, survey/catalogue.jsonl.gz]
    volumes: ["survey:/home/skyledger/survey"]
    depends_on:
      survey: {condition: service_completed_successfully}
      kafka: {condition: service_healthy}
      redis: {condition: service_healthy}

  # About ten tracklets a second, so that the dashboard has something to show for a while.
  feed:
    <<: *skyledger
    entrypoint: [sh, -ec]
    command:
      - |
        zcat survey/tracklets.jsonl.gz | split --lines 50 - /tmp/part-
        for part in /tmp/part-*; do skyledger send "$$part"; sleep 4; done
    volumes: ["survey:/home/skyledger/survey"]
    depends_on:
      init: {condition: service_completed_successfully}

  tracklets:
    <<: *worker
    command: [worker, tracklets]

  prefilter:
    <<: *worker
    command: [worker, prefilter]

  association:
    <<: *worker
    command: [worker, association]
    deploy: {replicas: 2}

  promotion:
    <<: *worker
    command: [worker, promotion]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/skyledger.json
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/skyledger.yml:ro
      - ./deploy/grafana/provider.yml:/etc/grafana/provisioning/dashboards/skyledger.yml:ro
      - ./deploy/grafana/dashboard.json:/etc/grafana/dashboards/skyledger.json:ro

volumes:
  kafka:
  redis:
  survey:
