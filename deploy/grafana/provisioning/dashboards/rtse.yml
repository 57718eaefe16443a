apiVersion: 1
providers:
  - name: rtse
    folder: rtse
    type: file
    options:
      path: /etc/grafana/dashboards
