#!/bin/sh
# Makes the passwords that are missing, and lets the containers' users read what Compose mounts for them.
# A mounted file keeps its owner and mode, so each must be readable by all. The closed folder keeps the secrets private.
set -eu
cd "$(dirname "$0")"
umask 077
mkdir -p secrets
chmod 700 secrets
for name in rtse field operator viewer grafana; do
    [ -s "secrets/$name" ] || od -An -N24 -tx1 /dev/urandom | tr -d ' \n' > "secrets/$name"
    chmod 644 "secrets/$name"
done
# Only rtse's own files are opened up: a site's or the broker's folder may hold a key.
chmod a+rX mosquitto mosquitto/mosquitto.conf mosquitto/acl sites prometheus prometheus/*.yml
chmod -R a+rX grafana/provisioning grafana/dashboards
[ ! -e sites/demo.toml ] || chmod a+r sites/demo.toml
