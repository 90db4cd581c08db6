# From this directory: docker compose up --build --detach
x-streamcast: &streamcast
  build:
    context: ..
    dockerfile: deploy/container/Dockerfile
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-service: &service
  restart: unless-stopped
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "3" }

services:
  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0
    command:
      - sh
      - -c
      - >-
        sh /mosquitto/config/make-passwords.sh /mosquitto/secrets
        && exec mosquitto -c /mosquitto/config/mosquitto.conf
    healthcheck:
      test: [CMD, mosquitto_sub, -h, 127.0.0.1, -p, "1883", -t, "streamcast/#", -E]
      interval: 10s
      timeout: 5s
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - mosquitto:/mosquitto/data
      - secrets:/mosquitto/secrets

  streamcast:
    <<: [*service, *streamcast]
    depends_on:
      mosquitto: { condition: service_healthy }
    stop_grace_period: 30s
    ports: ["127.0.0.1:9464:9464"]
    volumes:
      - ./container/config.toml:/etc/streamcast/config.toml:ro
      - secrets:/secrets:ro
      - state:/var/lib/streamcast

  # Stands in for the plant: eight weeks of La Haute Borne, at one interval a second.
  replay:
    <<: *streamcast
    command: [replay, --speed, "600", --wait, 5min]
    environment:
      STREAMCAST_MQTT__USERNAME: scada
      STREAMCAST_MQTT__PASSWORD_FILE: /secrets/scada
    depends_on:
      mosquitto: { condition: service_healthy }
    healthcheck: { disable: true }
    volumes:
      - ./container/config.toml:/etc/streamcast/config.toml:ro
      - secrets:/secrets:ro

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=400d
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:11.6.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_SECURITY_ADMIN_PASSWORD__FILE: /secrets/grafana
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/streamcast.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    depends_on:
      mosquitto: { condition: service_healthy } # which makes the password
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
      - secrets:/secrets:ro

volumes:
  grafana:
  mosquitto:
  prometheus:
  secrets:
  state:
