# Each `for` spans at least two checks at the default pace of one in 5 minutes, so one unlucky
# check wakes nobody. Lengthen them if you check less often.
groups:
  - name: framefree
    rules:
      - alert: FramefreeLinkCritical
        expr: framefree_link_status{status="critical"} == 1
        for: 6m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.link }} can make no key. The dashboard says why."
      # It does not start afresh when a link swings between warning, critical and unknown.
      - alert: FramefreeLinkUnhealthy
        expr: >
          sum without (status) (framefree_link_status{status!="ok"}) == 1
          unless framefree_link_stale == 1
        for: 11m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.link }} is not healthy."
      - alert: FramefreeLinkRotated
        expr: framefree_link_diagnosis{diagnosis="rotated"} == 1
        for: 6m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.link }} has turned. The dashboard has the plate angles."
      - alert: FramefreeLinkStale
        expr: framefree_link_stale == 1
        for: 6m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.link }} has no recent result."
      - alert: FramefreeHistoryFault
        expr: framefree_link_history_fault == 1
        for: 6m
        labels: {severity: warning}
        annotations:
          summary: "A history of {{ $labels.link }} has a fault. The dashboard says which."
      - alert: FramefreeMonitorDown
        expr: up{job="framefree"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The monitor at {{ $labels.instance }} does not answer."
      - alert: FramefreeCertificateExpiring
        expr: framefree_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.node }} expires within 30 days."
