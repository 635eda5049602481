apiVersion: 1

datasources:
  - name: Prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    # As in ../prometheus.yaml.
    jsonData: {timeInterval: 5s}
