# For a stock Fabric peer: set FABRIC_CFG_PATH to this folder's absolute path, and run `peer node start`.
# To run chaincode, add chaincode.externalBuilders or a vm section as in Fabric's sample core.yaml.
peer:
  id: peer0
  address: "$ADDRESS"
  listenAddress: "$LISTEN"
  chaincodeListenAddress: "$CHAINCODE"
  localMspId: $MSP_ID
  mspConfigPath: msp
  fileSystemPath: data
  authentication: {timewindow: 15m}
  BCCSP: {Default: SW, SW: {Hash: SHA2, Security: 256}}
  tls:
    enabled: true
    cert: {file: tls/server.crt}
    key: {file: tls/server.key}
    rootcert: {file: tls/ca.crt}
  gossip:
    bootstrap: "$ADDRESS"
    externalEndpoint: "$ADDRESS"
    orgLeader: true
    useLeaderElection: false
  deliveryclient: {policy: cluster}
  discovery: {enabled: true}
  gateway: {enabled: true}
  handlers:
    authFilters: [{name: DefaultAuth}, {name: ExpirationCheck}]
    endorsers: {escc: {name: DefaultEndorsement}}
    validators: {vscc: {name: DefaultValidation}}

chaincode:
  system: {_lifecycle: enable, cscc: enable, lscc: enable, qscc: enable}
  installTimeout: 5m
  startuptimeout: 5m
  executetimeout: 30s
  # A peer refuses to start with no way to build chaincode, so name Fabric's builder for chaincode as a service.
  externalBuilders:
    - name: ccaas_builder
      path: /opt/hyperledger/ccaas_builder
      propagateEnvironment: [CHAINCODE_AS_A_SERVICE_BUILDER_CONFIG]

ledger:
  state: {stateDatabase: goleveldb}

operations:
  listenAddress: "$OPERATIONS"

metrics:
  provider: disabled
