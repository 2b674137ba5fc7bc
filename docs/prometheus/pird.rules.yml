# Alerting rules for PIRD Gateway. List this file under `rule_files` in prometheus.yml.
# Only GatewayMissing needs a change: it takes the vehicles' job to be called "vehicles".
groups:
  - name: pird
    rules:
      - alert: CanIntrusion
        # The second half is for an alert that came while the gateway was not being scraped.
        expr: |
          increase(pird_alerts_by_reason_total[10m]) > 0
          or (pird_alerts_by_reason_total > 0 unless pird_alerts_by_reason_total
              == last_over_time(pird_alerts_by_reason_total[1d] offset 10m))
        labels:
          urgency: page
        annotations:
          summary: "{{ $labels.vehicle }} [{{ $labels.channel }}]: a {{ $labels.reason }} alert"
      - alert: GatewayStopped
        expr: time() - pird_heartbeat_timestamp_seconds > 60
        for: 2m
        labels:
          urgency: ticket
        annotations:
          summary: "{{ $labels.vehicle }}: the board runs, but its gateway does not"
      - alert: GatewayMissing
        # A vehicle that is switched off is down as a whole, and raises neither of these two.
        expr: up{job="vehicles"} == 1 unless on (instance) pird_heartbeat_timestamp_seconds
        for: 5m
        labels:
          urgency: ticket
        annotations:
          summary: "{{ $labels.instance }}: the gateway has not started since the board did"
      - alert: BundleDoesNotFit
        expr: pird_bundle_mismatch == 1
        for: 5m
        labels:
          urgency: ticket
        annotations:
          summary: "{{ $labels.vehicle }} [{{ $labels.channel }}]: alerts are off"
      - alert: CanInterfaceDown
        expr: pird_interface_up == 0
        for: 5m
        labels:
          urgency: ticket
        annotations:
          summary: "{{ $labels.vehicle }} [{{ $labels.channel }}]: the gateway hears nothing"
      - alert: FramesDropped
        expr: increase(pird_dropped_frames_total[10m]) > 0.01 * increase(pird_frames_total[10m])
        labels:
          urgency: ticket
        annotations:
          summary: "{{ $labels.vehicle }} [{{ $labels.channel }}]: over 1% of the frames are lost"
      - alert: RecordsLost
        expr: |
          increase(pird_unsent_records_total[10m]) > 0
          or (pird_unsent_records_total > 0 unless pird_unsent_records_total
              == last_over_time(pird_unsent_records_total[1d] offset 10m))
        labels:
          urgency: ticket
        annotations:
          summary: "{{ $labels.vehicle }}: {{ $labels.output }} has dropped records"
