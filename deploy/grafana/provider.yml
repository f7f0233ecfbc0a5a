apiVersion: 1
providers:
  - name: skyledger
    type: file
    options:
      path: /etc/grafana/dashboards
