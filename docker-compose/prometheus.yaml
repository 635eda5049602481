global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yaml]

scrape_configs:
  - job_name: orderers
    static_configs:
      - targets: [orderer1:7054, orderer2:7054, orderer3:7054, orderer4:7054]
