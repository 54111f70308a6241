apiVersion: 1
providers:
  - name: volfeed
    type: file
    options:
      path: /etc/grafana/dashboards
