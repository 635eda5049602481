# Sourced by the benchmarks, which set `mir` to the mir-orderer binary. Runs fresh networks on loopback, one at a time.
# NODES (4) sets the size, and PORT (17050) the first port.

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

# start_network NODE_BINARY CONSENSUS
start_network() {
  local home
  "$mir" init "$network" --nodes "${NODES:-4}" --port "${PORT:-17050}" --consensus "$2" >/dev/null
  for home in "$network"/ordererOrganizations/*/orderers/*; do
    (cd "$home" && FABRIC_CFG_PATH=$home exec "$1" >orderer.log 2>&1) &
    pids+=($!)
  done
  "$mir" join --network "$network" >/dev/null || { tail -n 3 "$home/orderer.log" >&2; exit 1; }
  # The stock Raft orderer refuses everything until it has elected a leader.
  for _ in {1..60}; do
    "$mir" submit --network "$network" warm-up >/dev/null 2>&1 && "$mir" status --network "$network" >/dev/null 2>&1 && break
    sleep 1
  done
}

# for_each_service COMMAND [arguments]
# Runs `COMMAND TITLE NODE_BINARY CONSENSUS [arguments]` for mir-orderer, and with FABRIC_BIN for the stock orderer.
for_each_service() {
  "$1" mir-orderer "$mir" bft "${@:2}"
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
