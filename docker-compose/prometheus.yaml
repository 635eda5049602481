global:
  scrape_interval: 5s

scrape_configs:
  - job_name: orderers
    static_configs:
      - targets: [orderer1:7054, orderer2:7054, orderer3:7054, orderer4:7054]
