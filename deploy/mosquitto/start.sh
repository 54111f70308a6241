#!/bin/sh
# Mosquitto takes passwords only from a file of hashes, and wants that and its ACL to be private.
set -eu
umask 077
mkdir -p /tmp/mosquitto
cp /mosquitto/config/acl /tmp/mosquitto/acl
printf 'volfeed:%s\ndesk:%s\n' "$MQTT_VOLFEED_PASSWORD" "$MQTT_DESK_PASSWORD" \
    >/tmp/mosquitto/passwords
mosquitto_passwd -U /tmp/mosquitto/passwords
exec mosquitto -c /mosquitto/config/mosquitto.conf
