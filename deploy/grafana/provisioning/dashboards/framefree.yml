apiVersion: 1
providers:
  - {name: framefree, type: file, options: {path: /etc/grafana/dashboards}}
