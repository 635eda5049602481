apiVersion: 1

providers:
  - name: mir-orderer
    type: file
    options: {path: /etc/grafana/dashboards}
