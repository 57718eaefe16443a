# Run prepare-compose.sh first, which makes the secrets. Every port is published on loopback only.
name: rtse

x-confined: &confined
  restart: unless-stopped
  security_opt: [no-new-privileges:true]
  logging: {driver: local}

x-rtse: &rtse
  <<: *confined
  build:
    context: ..
    dockerfile: deploy/Dockerfile
    args: {EXTRAS: "${RTSE_EXTRAS:-}"}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  depends_on: [mosquitto]

services:
  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0
    command:
      - sh
      - -ec
      - |
        umask 077
        for user in rtse field operator viewer; do echo "$$user:$$(cat /run/secrets/$${user}_password)"; done > /mosquitto/data/passwords
        mosquitto_passwd -U /mosquitto/data/passwords
        chown -R mosquitto:mosquitto /mosquitto/data
        exec mosquitto -c /mosquitto/config/mosquitto.conf
    ports: ["127.0.0.1:1883:1883"]
    volumes: ["./mosquitto:/mosquitto/config:ro", "mosquitto:/mosquitto/data"]
    secrets: [rtse_password, field_password, operator_password, viewer_password]

  rtse:  # to reload its sites: docker compose exec rtse sh -c 'kill -HUP 1'
    <<: *rtse
    ports: ["127.0.0.1:9464:9464"]
    volumes: ["./sites:/etc/rtse:ro", "rtse:/var/lib/rtse"]
    secrets: [rtse_password]
    stop_grace_period: 30s
    mem_limit: 2g

  field:  # the simulator: add --profile demo
    <<: *rtse
    profiles: [demo]
    command: [simulate, run, /etc/rtse/demo.toml, --scenario, /opt/rtse/demo/scenario.toml]
    environment: {RTSE_MQTT_USERNAME: field}
    volumes: ["./sites:/etc/rtse:ro"]
    secrets: [{source: field_password, target: rtse_password}]
    healthcheck: {disable: true}

  prometheus:
    <<: *confined
    image: prom/prometheus:v2.53.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    <<: *confined
    image: grafana/grafana:11.6.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana_password
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    secrets: [grafana_password]

volumes: {mosquitto: {}, rtse: {}, prometheus: {}, grafana: {}}

secrets:
  rtse_password: {file: ./secrets/rtse}
  field_password: {file: ./secrets/field}
  operator_password: {file: ./secrets/operator}
  viewer_password: {file: ./secrets/viewer}
  grafana_password: {file: ./secrets/grafana}
