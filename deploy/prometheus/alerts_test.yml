# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: one bad check wakes nobody, and a lasting fault does
    interval: 1m
    input_series:
      - series: 'framefree_link_status{link="east",status="critical"}'
        values: 1x4 0x4 1x20
    alert_rule_test:
      - {eval_time: 4m, alertname: FramefreeLinkCritical}
      - {eval_time: 15m, alertname: FramefreeLinkCritical}
      - eval_time: 17m
        alertname: FramefreeLinkCritical
        exp_alerts:
          - exp_labels: {link: east, status: critical, severity: critical}
            exp_annotations: {summary: east can make no key. The dashboard says why.}
  - name: a link that swings between warning, critical and unknown is still reported
    interval: 5m
    input_series:
      - {series: 'framefree_link_status{link="east",status="critical"}', values: 1 0 0 0 0}
      - {series: 'framefree_link_status{link="east",status="unknown"}', values: 0 0 1 0 0}
      - {series: 'framefree_link_status{link="east",status="warning"}', values: 0 1 0 1 0}
    alert_rule_test:
      - {eval_time: 14m, alertname: FramefreeLinkCritical}
      - eval_time: 14m
        alertname: FramefreeLinkUnhealthy
        exp_alerts:
          - exp_labels: {link: east, severity: warning}
            exp_annotations: {summary: east is not healthy.}
      - {eval_time: 21m, alertname: FramefreeLinkUnhealthy}
  - name: a rotation is told apart
    interval: 1m
    input_series:
      - {series: 'framefree_link_diagnosis{link="east",diagnosis="rotated"}', values: 1x10}
      - {series: 'framefree_link_diagnosis{link="west",diagnosis="depolarised"}', values: 1x10}
    alert_rule_test:
      - eval_time: 8m
        alertname: FramefreeLinkRotated
        exp_alerts:
          - exp_labels: {link: east, diagnosis: rotated, severity: info}
            exp_annotations: {summary: east has turned. The dashboard has the plate angles.}
  - name: stale and unknown are two different alerts
    interval: 1m
    input_series:
      - {series: 'framefree_link_status{link="east",status="unknown"}', values: 1x20}
      - {series: 'framefree_link_stale{link="east"}', values: 1x20}
      - {series: 'framefree_link_status{link="west",status="unknown"}', values: 1x20}
      - {series: 'framefree_link_stale{link="west"}', values: 0x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: FramefreeLinkStale
        exp_alerts:
          - exp_labels: {link: east, severity: warning}
            exp_annotations: {summary: east has no recent result.}
      - eval_time: 18m
        alertname: FramefreeLinkUnhealthy
        exp_alerts:
          - exp_labels: {link: west, severity: warning}
            exp_annotations: {summary: west is not healthy.}
  - name: a history that cannot be written is reported, even for a healthy link
    interval: 1m
    input_series:
      - {series: 'framefree_link_history_fault{link="east"}', values: 1x10}
    alert_rule_test:
      - eval_time: 8m
        alertname: FramefreeHistoryFault
        exp_alerts:
          - exp_labels: {link: east, severity: warning}
            exp_annotations: {summary: A history of east has a fault. The dashboard says which.}
  - name: the monitor itself, and its certificate
    interval: 1m
    input_series:
      - {series: 'up{job="framefree",instance="monitor:9642"}', values: 1x4 0x10}
      - {series: 'framefree_certificate_expiry_timestamp_seconds{node="alice"}', values: 2592300x15}
    alert_rule_test:
      - {eval_time: 4m, alertname: FramefreeMonitorDown}
      - {eval_time: 4m, alertname: FramefreeCertificateExpiring}
      - eval_time: 8m
        alertname: FramefreeMonitorDown
        exp_alerts:
          - exp_labels: {job: framefree, instance: "monitor:9642", severity: critical}
            exp_annotations: {summary: "The monitor at monitor:9642 does not answer."}
      - eval_time: 8m
        alertname: FramefreeCertificateExpiring
        exp_alerts:
          - exp_labels: {node: alice, severity: warning}
            exp_annotations: {summary: The certificate of alice expires within 30 days.}
