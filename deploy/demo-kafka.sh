#!/usr/bin/env bash
# Settle the demo community on a Kafka of its own, then steer simulated batteries over MQTT.
# It shows the results, and leaves nothing running.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export PATH=$root/.venv/bin:$PATH:/usr/sbin # Debian has Mosquitto there
folder=$(mktemp -d)
started=()

finish() {
  # The last first, while the brokers can still take their leave.
  for ((i = ${#started[@]} - 1; i >= 0; i--)); do
    kill "${started[i]}" 2>/dev/null && wait "${started[i]}" || true
  done
  rm -rf "$folder"
}
trap finish EXIT
trap 'exit 130' INT TERM

# Repeats a command until it succeeds; gives up if anything that was started has ended.
await() {
  local deadline=$((SECONDS + 600)) pid
  until "$@" 2>/dev/null; do
    for pid in "${started[@]}"; do
      if ! kill -0 "$pid" 2>/dev/null || ((SECONDS > deadline)); then
        tail -n 20 "$folder"/*.log >&2
        echo "error: the demo did not finish" >&2
        exit 1
      fi
    done
    sleep 1
  done
}

listening() { (exec 3<>"/dev/tcp/127.0.0.1/$1"); }

free_port() {
  python -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

# The demo is one month long, so its statements come together, after its last bill.
settled() { wattpool tail statements >"$folder/statements.jsonl" && [[ -s $folder/statements.jsonl ]]; }

say() { printf '\n== %s\n' "$*"; }

if ! command -v wattpool >/dev/null; then
  echo "error: wattpool is not installed; use \`make demo-kafka\`" >&2
  exit 2
fi

port=$(free_port)
export WATTPOOL_BOOTSTRAP=127.0.0.1:$port WATTPOOL_PREFIX=wattpool

say "Starting Kafka on $WATTPOOL_BOOTSTRAP (the first run fetches it)"
WATTPOOL_BROKER_DATA=$folder/broker "$root/deploy/broker/run.sh" "$port" >"$folder/broker.log" 2>&1 &
started+=($!)
await listening "$port"
await wattpool topics --partitions 1

say "Starting a worker (the first run compiles for about a minute)"
wattpool worker --state-dir "$folder/state" --metrics-port 0 >"$folder/worker.log" 2>&1 &
started+=($!)
await grep -o 'assigned .*' "$folder/worker.log"

say "Replaying a month of a generated neighbourhood"
python -c 'import pathlib, sys, streams.embedded.demo; streams.embedded.demo.write_demo(pathlib.Path(sys.argv[1]))' "$folder/demo"
wattpool replay "$folder/demo/community.toml" "$folder/demo/readings.csv"
await settled

say "wattpool tail coalitions: one hour"
wattpool tail coalitions | grep '"window_start":"2026-06-15T10:'

say "wattpool tail billing: two of that hour's bills"
wattpool tail billing >"$folder/billing.jsonl"
grep -m 2 '"window_start":"2026-06-15T10:' "$folder/billing.jsonl"

say "wattpool tail statements: the month"
python - "$folder" <<'PYTHON'
import json, pathlib, sys

folder = pathlib.Path(sys.argv[1])
bills = (folder / "billing.jsonl").read_text().splitlines()
statements = [json.loads(line) for line in (folder / "statements.jsonl").read_text().splitlines()]
money = ("alone", "amount", "saving")
print(f"{'member':14}" + "".join(f"{name:>10}" for name in money))
for row in statements:
    print(f"{row['member']:14}" + "".join(f"{row[f'{name}_micros'] / 1e6:10.2f}" for name in money))
alone, _, saving = (sum(row[f"{name}_micros"] for row in statements) / 1e6 for name in money)
print(
    f"\n{statements[0]['community']} saved {saving:.2f} {statements[0]['currency']} "
    f"({saving / alone:.1%}) in {statements[0]['period']}, over {len(bills):,} hourly bills."
)
PYTHON

if ! command -v mosquitto >/dev/null; then
  say "Left out: simulated batteries that take setpoints over MQTT"
  echo "They need Mosquitto: \`apt-get install mosquitto\`, or \`brew install mosquitto\`."
  exit 0
fi

live=$root/deploy/live
mqtt_port=$(free_port)
say "Starting Mosquitto on 127.0.0.1:$mqtt_port, and the bridge"
sed "s/^listener .*/listener $mqtt_port 127.0.0.1/" "$live/mosquitto.conf" >"$folder/mosquitto.conf"
sed -e 's/^host = .*/host = "127.0.0.1"/' -e "s/^port = .*/port = $mqtt_port/" "$live/bridge.toml" >"$folder/bridge.toml"
mosquitto -c "$folder/mosquitto.conf" >"$folder/mosquitto.log" 2>&1 &
started+=($!)
await listening "$mqtt_port"
wattpool bridge "$folder/bridge.toml" >"$folder/bridge.log" 2>&1 &
started+=($!)
await grep -o 'connected to MQTT.*' "$folder/bridge.log"

say "Two days of five generated homes, live over MQTT: one of their two simulated batteries"
python -m streams.live.demo "$live/community.toml" --host 127.0.0.1 --port "$mqtt_port" --hours 48 |
  grep --line-buffered -v ' linden-2 '
