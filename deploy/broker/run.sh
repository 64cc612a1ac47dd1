#!/usr/bin/env bash
# Run a node of Apache Kafka on loopback, in the foreground. Needs Java 17 and, once, Maven.
#
#   run.sh [PORT]             clients connect to 127.0.0.1:PORT (default 9092)
#   WATTPOOL_BROKER_DATA=DIR  keep the log in DIR across restarts (default: start empty)
#   WATTPOOL_BROKER_LISTENER=SASL_SSL://127.0.0.1:9093  a second listener for clients
#   WATTPOOL_BROKER_PROPERTIES=LINES                    more lines for server.properties
#   WATTPOOL_BROKER_CONTROLLERS="9101 9102 9103" WATTPOOL_BROKER_NODE=2  one node of a cluster
set -euo pipefail

port=${1:-9092}
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=$(cd "$here/../.." && pwd)/.cache/broker
jars=$cache/jars-$(cksum <"$here/pom.xml" | cut -d' ' -f1)

fail() { echo "error: $*" >&2; exit 2; }
listening() { (exec 3<>"/dev/tcp/127.0.0.1/$1") 2>/dev/null; }
free_port() {
  python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

[[ $port =~ ^[1-9][0-9]{0,4}$ ]] && ((port < 65536)) || fail "'$port' is not a port number"
command -v java >/dev/null || fail "the broker needs Java 17 or newer"
# Checked before the log is emptied, which would pull it from under a running broker.
! listening "$port" || fail "port $port is in use"

if [[ ! -d $jars ]]; then
  command -v mvn >/dev/null || fail "Maven is needed once, to fetch Kafka's jars"
  echo "Fetching Apache Kafka into $cache" >&2
  mkdir -p "$cache"
  partial=$(mktemp -d "$cache/partial.XXXXXX")
  mvn --quiet --batch-mode --file "$here/pom.xml" dependency:copy-dependencies \
    -DoutputDirectory="$partial" >&2 &
  # In the background, so that a signal to this script ends Maven too.
  trap 'kill $! && wait $! || true; rm -rf "$partial"; exit 130' INT TERM
  wait $! || { rm -rf "$partial"; fail "Maven could not fetch Kafka"; }
  trap - INT TERM
  [[ -d $jars ]] && rm -rf "$partial" || mv "$partial" "$jars"
fi

data=${WATTPOOL_BROKER_DATA:-}
if [[ -z $data ]]; then
  data=$cache/data-$port
  rm -rf "$data"
fi
mkdir -p "$data"
data=$(cd "$data" && pwd)
read -ra controllers <<<"${WATTPOOL_BROKER_CONTROLLERS:-$(free_port)}"
node=${WATTPOOL_BROKER_NODE:-1}
nodes=${#controllers[@]}
controller_port=${controllers[node - 1]}
voters=$(for n in "${!controllers[@]}"; do echo "$((n + 1))@127.0.0.1:${controllers[n]}"; done | paste -sd,)
listeners=PLAINTEXT://127.0.0.1:$port${WATTPOOL_BROKER_LISTENER:+,$WATTPOOL_BROKER_LISTENER}

cat >"$data/server.properties" <<PROPERTIES
process.roles=broker,controller
node.id=$node
controller.quorum.voters=$voters
controller.listener.names=CONTROLLER
listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_PLAINTEXT:SASL_PLAINTEXT,SASL_SSL:SASL_SSL
listeners=$listeners,CONTROLLER://127.0.0.1:$controller_port
advertised.listeners=$listeners
log.dirs=$data/log
auto.create.topics.enable=false
offsets.topic.replication.factor=$nodes
offsets.topic.num.partitions=1
transaction.state.log.replication.factor=$nodes
transaction.state.log.min.isr=$((nodes / 2 + 1))
transaction.state.log.num.partitions=1
group.initial.rebalance.delay.ms=0
group.min.session.timeout.ms=1000
request.timeout.ms=10000
log.cleaner.dedupe.buffer.size=16777216
${WATTPOOL_BROKER_PROPERTIES:-}
PROPERTIES

# The quick compiler and the serial collector start fastest and leave the cores to the workers.
java=(java -Xmx512m -XX:+UseSerialGC -XX:TieredStopAtLevel=1
  -Dorg.slf4j.simpleLogger.defaultLogLevel=warn -cp "$jars/*")

if [[ ! -f $data/log/meta.properties ]]; then
  "${java[@]}" kafka.tools.StorageTool format --config "$data/server.properties" \
    --cluster-id d2F0dHBvb2wtbG9jYWwtMQ >/dev/null
fi
echo "Starting Kafka on 127.0.0.1:$port" >&2
exec "${java[@]}" kafka.Kafka "$data/server.properties"
