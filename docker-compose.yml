# `docker compose up`, then open http://127.0.0.1:8000. PASA_DEMO=0 leaves the flights out.
# docs/guides/deployment.md lists the other variables.
name: pasa

x-pasa: &pasa
  build:
    context: .
    dockerfile: services/Dockerfile
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-models: &models
  type: bind
  source: ${PASA_MODELS:-./services/pasa_services/demo/models.toml}
  target: /etc/pasa/models.toml
  read_only: true
  bind:
    create_host_path: false

# A mounted file misses an edit that replaces it, as most editors' do. A mounted folder does not.
x-models-folder: &models-folder
  <<: *models
  source: ${PASA_MODELS_DIR:-./services/pasa_services/demo}
  target: /etc/pasa/folder

x-check: &check
  interval: 5s
  timeout: 10s
  retries: 6
  start_period: 60s

services:
  kafka:
    image: &kafka-image apache/kafka:4.1.1
    restart: unless-stopped
    # One KAFKA_* variable drops all the image's defaults, so this is the whole configuration.
    environment:
      CLUSTER_ID: cGFzYS1vbmUtYnJva2VyIQ
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INTERNAL://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INTERNAL://kafka:19092,HOST://127.0.0.1:${PASA_KAFKA_PORT:-9092}
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INTERNAL:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
    ports: ["127.0.0.1:${PASA_KAFKA_PORT:-9092}:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    stop_grace_period: 30s
    healthcheck:
      <<: *check
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 10s # Each check starts a JVM.

  topic:
    image: *kafka-image
    command:
      - /opt/kafka/bin/kafka-topics.sh
      - --bootstrap-server=kafka:19092
      - --create
      - --if-not-exists
      - --topic=${PASA_TOPIC:-observations}
      - --partitions=${PASA_PARTITIONS:-4}
    depends_on:
      kafka: { condition: service_healthy }

  redis:
    image: redis:8.2.2-alpine
    restart: unless-stopped
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    healthcheck:
      <<: *check
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]

  consumer:
    <<: *pasa
    command: [consume]
    environment:
      PASA_MODELS: /etc/pasa/${PASA_MODELS_DIR:+folder/}models.toml
      PASA_KAFKA: kafka:19092
      PASA_TOPIC: ${PASA_TOPIC:-observations}
      PASA_REDIS: redis://redis:6379/0
      PASA_METRICS_HOST: 0.0.0.0
      PASA_METRICS_PORT: 8001
      PASA_LOG_JSON: ${PASA_LOG_JSON:-false}
    volumes: [*models, *models-folder]
    deploy:
      replicas: ${PASA_PARTITIONS:-4}
    stop_grace_period: 45s # The last checkpoint can take 20 s when a server hangs.
    healthcheck:
      <<: *check
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen("http://127.0.0.1:8001/readyz")
    depends_on:
      topic: { condition: service_completed_successfully }
      redis: { condition: service_healthy }

  aggregator:
    <<: *pasa
    command: [serve]
    environment:
      PASA_MODELS: /etc/pasa/${PASA_MODELS_DIR:+folder/}models.toml
      PASA_REDIS: redis://redis:6379/0
      PASA_HOST: 0.0.0.0
      PASA_PORT: 8000
      PASA_LOG_JSON: ${PASA_LOG_JSON:-false}
    volumes: [*models, *models-folder]
    ports: ["127.0.0.1:${PASA_PORT:-8000}:8000"]
    healthcheck:
      <<: *check
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen("http://127.0.0.1:8000/readyz")
    depends_on:
      redis: { condition: service_healthy }

  demo:
    <<: *pasa
    command: [demo, "--kafka=kafka:19092", "--rate=${PASA_DEMO_RATE:-1000}"]
    environment:
      PASA_TOPIC: ${PASA_TOPIC:-observations}
    deploy:
      replicas: ${PASA_DEMO:-1}
    restart: on-failure
    depends_on:
      topic: { condition: service_completed_successfully }

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
    volumes: ["./monitoring:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:${PASA_PROMETHEUS_PORT:-9090}:9090"]
    healthcheck:
      <<: *check
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]

volumes:
  kafka:
  redis:
  prometheus:
