#!/bin/sh
# Within a booted container: installs the unit as docs/deploying.md says, and operates it.
set -eux
step() { echo "$1" >> /report/steps; }
eventually() { for _ in $(seq 120); do "$@" && return; sleep 1; done; return 1; }
logged() { journalctl --unit streamcast | grep -q "$1"; }
shows() { [ "$(systemctl show --value --property "$1" streamcast)" = "$2" ]; }
issued() {
    mosquitto_sub -h 127.0.0.1 -u streamcast -P s3cret -t streamcast/north/forecast -C 1 -W 1 |
        grep -q "\"issued_at\": *\"$1\".*\"mean\""
}

mosquitto_passwd -b -c /etc/mosquitto/passwords streamcast s3cret
chown mosquitto /etc/mosquitto/passwords
printf 'listener 1883 127.0.0.1\npassword_file /etc/mosquitto/passwords\n' > /etc/mosquitto/conf.d/login.conf
systemctl restart mosquitto

cat > /etc/streamcast/config.toml <<'END'
state_dir = "/var/lib/streamcast"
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
install -d -o streamcast -g streamcast -m 700 /var/lib/streamcast
cd /etc/streamcast
printf 'timestamp,power_kw\n' > /tmp/export.csv
printf '2013-12-31T23:%s0:00Z,1400\n' 0 1 2 3 4 5 >> /tmp/export.csv
runuser -u streamcast -- /opt/streamcast/bin/streamcast import north /tmp/export.csv
step imported

systemctl daemon-reload
systemctl enable --now streamcast
eventually logged "connected to"
step started

mosquitto_pub -h 127.0.0.1 -u streamcast -P s3cret -q 1 -t scada/north/power \
    -m '{"timestamp": "2014-01-01T00:00:00Z", "power_kw": 1500}'
eventually issued 2014-01-01T00:10:00Z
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

mkdir /etc/systemd/system/streamcast.service.d
printf '[Service]\nWatchdogSec=20\n' > /etc/systemd/system/streamcast.service.d/impatient.conf
systemctl daemon-reload
systemctl start streamcast
hung=$(systemctl show --value --property MainPID streamcast)
kill -STOP "$hung"
eventually logged "Watchdog timeout"
eventually test ! -e "/proc/$hung"
eventually shows ActiveState active
step revived

echo 'clok = 1' >> /etc/streamcast/config.toml
if systemctl restart streamcast; then exit 1; fi
shows ExecMainStatus 2
shows SubState failed
step halted
