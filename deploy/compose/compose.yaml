# Copy env.example to .env, fill it in, and run `docker compose up -d` in this folder.
name: volfeed

x-service: &service
  restart: unless-stopped
  read_only: true
  tmpfs: ["/tmp:mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 20m, max-file: "5"}

services:
  volfeed:
    <<: *service
    image: volfeed:0.1.0
    pull_policy: build # no registry has it
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    command: [run, "/etc/volfeed/${CONFIG:-volfeed.toml}"]
    environment:
      VOLFEED_HTTP__HOST: 0.0.0.0
      VOLFEED_HTTP__READ_TOKEN: ${READ_TOKEN:?set it in .env}
      VOLFEED_HTTP__POST_TOKEN: ${POST_TOKEN:?set it in .env}
      VOLFEED_REDIS__URL: redis://:${REDIS_PASSWORD:?set it in .env}@valkey:6379
      MQTT_VOLFEED_PASSWORD: ${MQTT_VOLFEED_PASSWORD:?set it in .env}
    ports: ["127.0.0.1:8642:8642"]
    volumes:
      # The folder, since a mounted file would not show an editor's replacement to a reload.
      - ./config:/etc/volfeed:ro
      - history:/var/lib/volfeed
      - kernels:/var/cache/volfeed
    stop_grace_period: 30s
    depends_on:
      valkey: {condition: service_healthy}
      mosquitto: {condition: service_started}

  valkey:
    <<: *service
    image: valkey/valkey:8.1.4-alpine
    user: valkey
    command:
      - valkey-server
      - --requirepass
      - ${REDIS_PASSWORD:?set it in .env}
      - --maxmemory-policy
      - noeviction
      - --appendonly
      - "yes"
      - --auto-aof-rewrite-min-size
      - 256mb
      - --save
      - ""
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    volumes: ["valkey:/data"]
    healthcheck:
      # The client's exit status is 0 even while the server is still loading its data.
      test: [CMD-SHELL, "valkey-cli ping | grep -q PONG"]
      interval: 5s
      start_period: 5m

  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0.22
    user: mosquitto
    entrypoint: [/bin/sh, /mosquitto/config/start.sh]
    environment:
      MQTT_VOLFEED_PASSWORD: ${MQTT_VOLFEED_PASSWORD:?set it in .env}
      MQTT_DESK_PASSWORD: ${MQTT_DESK_PASSWORD:?set it in .env}
    ports: ["127.0.0.1:1883:1883"]
    volumes: ["../mosquitto:/mosquitto/config:ro"]

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    read_only: false # Compose cannot put a secret from a variable into a read-only container
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=30d
      - --web.external-url=http://127.0.0.1:9090
    secrets: [read_token]
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["../prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  alertmanager:
    <<: *service
    image: prom/alertmanager:v0.28.1
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --web.external-url=http://127.0.0.1:9093
      - --cluster.listen-address=
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["../alertmanager:/etc/alertmanager:ro", "alertmanager:/alertmanager"]

  grafana:
    <<: *service
    image: grafana/grafana:12.1.1
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in .env}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/volfeed.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

secrets:
  read_token: {environment: READ_TOKEN}

volumes:
  alertmanager: {}
  grafana: {}
  history: {}
  kernels: {}
  prometheus: {}
  valkey: {}
