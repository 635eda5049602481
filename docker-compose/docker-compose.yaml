# Four ordering nodes of four organizations, on one host. docs/deploying.md describes it.
# The keys are made at the first start, and live only in the volume `network`.

x-image: &image
  image: ${IMAGE:-mir-orderer}
  pull_policy: never
  # The image runs as root, as the stock one does.
  user: "65532:65532"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *image
  restart: unless-stopped
  depends_on:
    init: {condition: service_completed_successfully}
  environment:
    FABRIC_CFG_PATH: .
    FABRIC_LOGGING_SPEC: ${FABRIC_LOGGING_SPEC:-info}
    ORDERER_FILELEDGER_LOCATION: /var/hyperledger/production/orderer
    # For Prometheus. This port has no TLS, so it is not published.
    ORDERER_OPERATIONS_LISTENADDRESS: 0.0.0.0:7054
  healthcheck:
    test: [CMD, mir-orderer, health, "127.0.0.1:7054"]
    interval: 3s
    timeout: 10s
    start_period: 1m

x-client: &client
  <<: *image
  # The commands leave signals to their default action, which the first process of a container does not have.
  init: true
  entrypoint: [mir-orderer]
  environment:
    MIR_NETWORK: /var/hyperledger/network
  volumes: ["network:/var/hyperledger/network:ro"]

x-peer: &peer
  image: ${PEER_IMAGE:-hyperledger/fabric-peer:3.1}
  profiles: [peer]

services:
  init:
    <<: *image
    command: >-
      mir-orderer init /var/hyperledger/network --if-missing --peer peer:7051
      --addresses orderer1:7050,orderer2:7050,orderer3:7050,orderer4:7050
    network_mode: none
    volumes: ["network:/var/hyperledger/network"]

  orderer1:
    <<: *node
    working_dir: /var/hyperledger/network/ordererOrganizations/org1/orderers/orderer1.org1
    volumes: ["network:/var/hyperledger/network:ro", "orderer1:/var/hyperledger/production/orderer"]
    ports: ["127.0.0.1:${PORT1-7050}:7050"]

  orderer2:
    <<: *node
    working_dir: /var/hyperledger/network/ordererOrganizations/org2/orderers/orderer2.org2
    volumes: ["network:/var/hyperledger/network:ro", "orderer2:/var/hyperledger/production/orderer"]
    ports: ["127.0.0.1:${PORT2-7060}:7050"]

  orderer3:
    <<: *node
    working_dir: /var/hyperledger/network/ordererOrganizations/org3/orderers/orderer3.org3
    volumes: ["network:/var/hyperledger/network:ro", "orderer3:/var/hyperledger/production/orderer"]
    ports: ["127.0.0.1:${PORT3-7070}:7050"]

  orderer4:
    <<: *node
    working_dir: /var/hyperledger/network/ordererOrganizations/org4/orderers/orderer4.org4
    volumes: ["network:/var/hyperledger/network:ro", "orderer4:/var/hyperledger/production/orderer"]
    ports: ["127.0.0.1:${PORT4-7080}:7050"]

  join:
    <<: *client
    command: [join]
    depends_on:
      orderer1: {condition: service_healthy}
      orderer2: {condition: service_healthy}
      orderer3: {condition: service_healthy}
      orderer4: {condition: service_healthy}

  # compose run --rm cli status
  cli:
    <<: *client
    profiles: [cli]
    command: [status]

  peer:
    <<: *peer
    restart: unless-stopped
    depends_on:
      join: {condition: service_completed_successfully}
    environment:
      FABRIC_CFG_PATH: /var/hyperledger/network/peerOrganizations/app/peers/peer0.app
      CORE_PEER_FILESYSTEMPATH: /var/hyperledger/production
    volumes: ["network:/var/hyperledger/network:ro", "peer:/var/hyperledger/production"]
    ports: ["127.0.0.1:7051:7051"]

  peer-join:
    <<: *peer
    restart: on-failure:10
    depends_on: [peer]
    command: sh -c "peer channel list | grep -qx demo || peer channel join -b /var/hyperledger/network/genesis.block"
    environment:
      FABRIC_CFG_PATH: /var/hyperledger/network/peerOrganizations/app/peers/peer0.app
      CORE_PEER_MSPCONFIGPATH: /var/hyperledger/network/peerOrganizations/app/users/Admin@app/msp
    volumes: ["network:/var/hyperledger/network:ro"]

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus}
    profiles: [prometheus]
    restart: unless-stopped
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../monitoring/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana}
    profiles: [prometheus]
    restart: unless-stopped
    depends_on: [prometheus]
    environment:
      # Anyone on this host may look, and nobody can log in.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/mir-orderer.json
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/mir-orderer.yaml:ro
      - ../monitoring/dashboard.json:/etc/grafana/dashboards/mir-orderer.json:ro
    ports: ["127.0.0.1:3000:3000"]

volumes:
  network:
  orderer1:
  orderer2:
  orderer3:
  orderer4:
  peer:
  prometheus:
