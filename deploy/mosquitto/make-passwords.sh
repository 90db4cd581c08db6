#!/bin/sh
# Usage: make-passwords.sh DIRECTORY
# Gives each user a random password, once, in a file of that name, and writes Mosquitto's hashes.
set -eu
cd "$1"

for user in streamcast scada planner grafana; do
    [ -s "$user" ] || od -An -N16 -tx1 /dev/urandom | tr -d ' \n' > "$user"
done

for user in streamcast scada planner; do
    printf '%s:%s\n' "$user" "$(cat "$user")"
done > passwords.new
mosquitto_passwd -U passwords.new
mv passwords.new passwords

# Each container runs as a different user. Only those that mount the directory can read it.
chmod 644 streamcast scada planner grafana passwords
