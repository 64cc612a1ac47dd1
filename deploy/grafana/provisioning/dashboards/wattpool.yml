apiVersion: 1

providers:
  - name: wattpool
    folder: wattpool
    type: file
    allowUiUpdates: false
    options:
      path: /etc/grafana/dashboards
