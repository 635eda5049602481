# The image's default settings: those of the stock image, for ORDERER_* variables to override.
General:
  ListenAddress: 127.0.0.1
  ListenPort: 7050
  LocalMSPID: SampleOrg
  LocalMSPDir: msp
  TLS:
    Enabled: false
    Certificate: tls/server.crt
    PrivateKey: tls/server.key
    RootCAs: [tls/ca.crt]

FileLedger:
  Location: /var/hyperledger/production/orderer

Admin:
  ListenAddress: 127.0.0.1:9443

Operations:
  ListenAddress: 127.0.0.1:8443
