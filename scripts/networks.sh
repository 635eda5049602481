# Sourced by the benchmarks, which set `mir` to the mir-orderer binary. Runs fresh networks on loopback, one at a time.
#   NODES       how many nodes (4)
#   PORT        the first port (17050)
#   CONSENSUS   the kind of mir-orderer's channel: bft (the default) or etcdraft
#   DELAY       milliseconds from one node to another, one way
#   MBIT        megabits a second that a node may send to all others together
#   SLOW_LINKS  the relay that DELAY and MBIT need, on Linux only (slow-links, beside mir-orderer)
# Clients and peers are neither delayed nor capped.

nodes=${NODES:-4}
slow=${DELAY:-}${MBIT:-}
relay=${SLOW_LINKS:-$(dirname "$mir")/slow-links}
if [[ -n $slow && ! -x $relay ]]; then
  echo "DELAY and MBIT need $relay: run \`cargo build --release -p slow-links\`, or set SLOW_LINKS" >&2
  exit 1
fi

work=$(mktemp -d)
network=$work/network
pids=()

stop_network() {
  if ((${#pids[@]})); then
    kill "${pids[@]}" 2>/dev/null || true
    wait
  fi
  pids=()
  rm -rf "$network"
}
trap 'stop_network; rm -rf "$work"' EXIT

# start_relay PORT:REAL_PORT:PID...
start_relay() {
  mkfifo "$network/ready"
  "$relay" ${DELAY:+--delay "$DELAY"} ${MBIT:+--mbit "$MBIT"} "$@" >"$network/ready" &
  pids+=($!)
  read -r <"$network/ready" || exit 1
}

# start_network NODE_BINARY CONSENSUS
# Sets `client` to the flags with which a command reaches the nodes directly.
start_network() {
  local i home port real_port routes=() first_port=${PORT:-17050}
  "$mir" init "$network" --nodes "$nodes" --port "$first_port" --consensus "$2" >/dev/null
  client=(--network "$network")
  for ((i = 1; i <= nodes; i++)); do
    home=$network/ordererOrganizations/org$i/orderers/orderer$i.org$i
    port=$((first_port + 10 * (i - 1)))
    # The relay takes the port that the config names, and the node moves to a spare one of its ten.
    if [[ -n $slow ]]; then real_port=$((port + 7)); else real_port=$port; fi
    (cd "$home" && FABRIC_CFG_PATH=$home ORDERER_GENERAL_LISTENPORT=$real_port exec "$1" >orderer.log 2>&1) &
    pids+=($!)
    routes+=("$port:$real_port:$!")
    [[ -z $slow ]] || client+=(--orderer "127.0.0.1:$real_port")
  done
  [[ -z $slow ]] || start_relay "${routes[@]}"
  "$mir" join --network "$network" >/dev/null || { tail -n 3 "$home/orderer.log" >&2; exit 1; }
  # SmartBFT drops a proposal that it makes while its nodes are still shaking hands, and then stalls.
  [[ -z $slow ]] || sleep $((2 + ${DELAY:-0} / 100))
  # The stock Raft orderer refuses everything until it has elected a leader.
  for _ in {1..60}; do
    "$mir" submit "${client[@]}" warm-up >/dev/null 2>&1 && "$mir" status "${client[@]}" >/dev/null 2>&1 && break
    sleep 1
  done
}

# for_each_service COMMAND [arguments]
# Runs `COMMAND TITLE NODE_BINARY CONSENSUS [arguments]` for mir-orderer, and with FABRIC_BIN for the stock orderer.
for_each_service() {
  "$1" mir-orderer "$mir" "${CONSENSUS:-bft}" "${@:2}"
  if [[ -n ${FABRIC_BIN:-} ]]; then
    local stock
    stock=$(realpath "$FABRIC_BIN/orderer")
    "$1" "Stock SmartBFT" "$stock" bft "${@:2}"
    # No gateway sends to every Raft node, which would order each copy.
    [[ $* == *gateway* ]] || "$1" "Stock Raft" "$stock" etcdraft "${@:2}"
  else
    printf '\nSet FABRIC_BIN to the folder of Fabric'"'"'s binaries to measure the stock orderer too.\n' >&2
  fi
}
