# Start the node in this folder. The folder holds all that the node needs, and can be moved to another host.
General:
  ListenAddress: "$HOST"
  ListenPort: $PORT
  LocalMSPID: $MSP_ID
  LocalMSPDir: msp
  BootstrapMethod: none
  TLS:
    Enabled: true
    Certificate: tls/server.crt
    PrivateKey: tls/server.key
    RootCAs: [tls/ca.crt]
  Cluster:
    ClientCertificate: tls/server.crt
    ClientPrivateKey: tls/server.key

FileLedger:
  Location: data

# As in Fabric, the paths of this section are relative to the working directory.
Admin:
  ListenAddress: "$ADMIN"
  TLS:
    Enabled: true
    Certificate: tls/server.crt
    PrivateKey: tls/server.key
    ClientAuthRequired: true
    ClientRootCAs: [tls/ca.crt]

ChannelParticipation:
  Enabled: true
  MaxRequestBodySize: 8 MB

Operations:
  ListenAddress: "$OPERATIONS"

Metrics:
  Provider: prometheus

# Only the stock orderer reads this section. With it, this file serves both.
Consensus:
  WALDir: data/wal
  SnapDir: data/snapshots
