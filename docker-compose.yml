# `docker compose up` settles the demo community, and steers the simulated batteries of a second.
# docs/operations.md says what to change for real use.
# Dashboard: http://127.0.0.1:8000/?token=wattpool-demo-token   Grafana: http://127.0.0.1:3000
name: wattpool

x-wattpool: &wattpool
  build: { context: ., dockerfile: deploy/Dockerfile }
  init: true
  environment: &environment
    WATTPOOL_BOOTSTRAP: kafka:19092
    WATTPOOL_LOG_FORMAT: json
    PGPASSWORD: ${POSTGRES_PASSWORD:-wattpool}

services:
  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: OUTSIDE://:9092,INSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: OUTSIDE://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: OUTSIDE:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_REQUEST_TIMEOUT_MS: 10000
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 10s
      timeout: 30s
      retries: 12

  postgres:
    image: postgres:15
    restart: unless-stopped
    volumes: ["postgres:/var/lib/postgresql/data"]
    environment:
      POSTGRES_USER: wattpool
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-wattpool}
    healthcheck:
      test: [CMD, pg_isready, --host, "127.0.0.1", --username, wattpool]
      interval: 5s
      retries: 24

  # The image reads POSTGRES_PASSWORD only while its volume is empty. This sets it at every start,
  # over the server's own loopback, where the image asks for none.
  password:
    image: postgres:15
    network_mode: service:postgres
    command: psql --host 127.0.0.1 --port 5432 --username wattpool --file /sql/password.sql
    volumes: ["./deploy/postgres:/sql:ro"]
    environment:
      NEW_PASSWORD: ${POSTGRES_PASSWORD:-wattpool}
    depends_on:
      postgres: { condition: service_healthy }

  topics:
    <<: *wattpool
    command: wattpool topics --partitions 4
    depends_on:
      kafka: { condition: service_healthy }

  worker:
    <<: *wattpool
    command: wattpool worker --metrics-host 0.0.0.0 --metrics-port 9464
    restart: unless-stopped
    deploy: { replicas: 2 }
    depends_on:
      topics: { condition: service_completed_successfully }
    healthcheck: &ready
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/readyz')"]
      start_period: 3m

  sink:
    <<: *wattpool
    command: wattpool sink postgresql://wattpool@postgres:5432/wattpool --metrics-host 0.0.0.0 --metrics-port 9464
    restart: unless-stopped
    depends_on:
      topics: { condition: service_completed_successfully }
      password: { condition: service_completed_successfully }
    healthcheck: *ready

  dashboard:
    <<: *wattpool
    command: wattpool serve postgresql://wattpool@postgres:5432/wattpool --host 0.0.0.0 --port 8000
    restart: unless-stopped
    ports: ["127.0.0.1:8000:8000"]
    environment:
      <<: *environment
      WATTPOOL_TOKEN: ${WATTPOOL_TOKEN:-wattpool-demo-token}
    depends_on:
      password: { condition: service_completed_successfully }

  demo:
    <<: *wattpool
    command: sh -c "wattpool demo && wattpool replay demo/community.toml demo/readings.csv --speed ${DEMO_SPEED:-3600}"
    depends_on:
      topics: { condition: service_completed_successfully }

  mosquitto:
    image: eclipse-mosquitto:2.0.20
    command: mosquitto -c /live/mosquitto.conf
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes: &live ["./deploy/live:/live:ro"]
    healthcheck:
      test: [CMD, mosquitto_pub, -h, "127.0.0.1", -t, health, -n]
      interval: 10s
      retries: 12

  bridge:
    <<: *wattpool
    command: wattpool bridge /live/bridge.toml
    restart: unless-stopped
    volumes: *live
    depends_on:
      topics: { condition: service_completed_successfully }
      mosquitto: { condition: service_healthy }

  devices:
    <<: *wattpool
    command: python -m streams.live.demo /live/community.toml --host mosquitto --port 1883 --hours ${DEMO_HOURS:-168}
    volumes: *live
    depends_on:
      worker: { condition: service_healthy }
      bridge: { condition: service_started }

  prometheus:
    image: prom/prometheus:v2.53.4
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    image: grafana/grafana:11.6.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    depends_on: [prometheus]

volumes:
  kafka:
  postgres:
  prometheus:
