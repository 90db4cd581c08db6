#!/bin/sh
# Within a booted container: installs the unit as docs/deploying.md says, and operates it.
set -eux
step() { echo "$1" >> /report/steps; }
eventually() { for _ in $(seq 120); do "$@" && return; sleep 1; done; return 1; }
logged() { journalctl --unit streamcast | grep -q "$1"; }
shows() { [ "$(systemctl show --value --property "$1" streamcast)" = "$2" ]; }

mosquitto_passwd -b -c /etc/mosquitto/passwords streamcast s3cret
chown mosquitto /etc/mosquitto/passwords
printf 'listener 1883 127.0.0.1\npassword_file /etc/mosquitto/passwords\n' > /etc/mosquitto/conf.d/login.conf
systemctl restart mosquitto

cat > /etc/streamcast/config.toml <<'END'
clock = "event"
[mqtt]
username = "streamcast"
password_file = "password"
[[sites]]
id = "north"
capacity_kw = 8200
inputs = [{ topic = "scada/north/power" }]
END
(umask 077 && echo s3cret > /etc/streamcast/password)
cp /deploy/systemd/streamcast.service /etc/systemd/system/
systemctl daemon-reload
systemctl enable --now streamcast
eventually logged "connected to"
step started

mosquitto_pub -h 127.0.0.1 -u streamcast -P s3cret -q 1 -t scada/north/power \
    -m '{"timestamp": "2014-01-01T00:00:00Z", "power_kw": 1500}'
mosquitto_sub -h 127.0.0.1 -u streamcast -P s3cret -t streamcast/north/forecast -C 1 -W 60 | grep -q '"mean"'
step forecast

sed -i 's/8200/8300/' /etc/streamcast/config.toml
systemctl reload streamcast
eventually logged "1 changed"
step reloaded

cp /etc/streamcast/config.toml /report/good.toml
echo 'clok = 1' >> /etc/streamcast/config.toml
if systemctl reload streamcast; then exit 1; fi
logged "unknown key 'clok'"
shows ActiveState active
cp /report/good.toml /etc/streamcast/config.toml
step refused

systemctl kill --signal KILL streamcast
eventually shows NRestarts 1
eventually shows ActiveState active
step restarted

systemctl stop streamcast
shows Result success
step stopped
