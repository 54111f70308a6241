# Each alert has an entry of the same name in docs/operations.md. The scrape job must be "volfeed".
groups:
  - name: volfeed-health
    rules:
      - alert: VolfeedDown
        expr: up{job="volfeed"} == 0 or absent(up{job="volfeed"})
        for: 1m
        labels: {severity: critical}
        annotations: {summary: volfeed does not answer}
      - alert: VolfeedRedisDown
        expr: volfeed_redis_up == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: volfeed cannot reach Redis}
      - alert: VolfeedMemoryOnly
        expr: volfeed_redis_memory_only == 1
        labels: {severity: critical}
        annotations: {summary: "The disk is full, and a restart would lose volfeed's state"}
      - alert: VolfeedStageMissing
        expr: max by (stage) (volfeed_workers{stage=~"filter|calibrator"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No {{ $labels.stage }} is running"}
      - alert: VolfeedSourceDown
        expr: max by (source) (volfeed_source_state{state=~"down|troubled|connecting"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The source {{ $labels.source }} is failing"}
      - alert: VolfeedLagging
        expr: max by (underlying) (volfeed_stream_lag_seconds) > 5
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.underlying }} is falling behind its quotes"}
      - alert: VolfeedShedding
        expr: max by (underlying) (increase(volfeed_quotes_rejected_total{reason="shed"}[5m])) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.underlying }} has lost quotes to overload"}
      - alert: VolfeedDegraded
        expr: max by (underlying) (volfeed_surface_status{status="degraded"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.underlying }} is degraded"}
      - alert: VolfeedCheckFailed
        expr: max by (underlying, check) (volfeed_surface_check_failed) == 1
        for: 30s
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.underlying }} fails the check {{ $labels.check }}"}
      - alert: VolfeedInternalError
        expr: max by (underlying) (increase(volfeed_faults_total{kind="internal"}[15m])) > 0
        labels: {severity: warning}
        annotations: {summary: "A part of volfeed has failed on {{ $labels.underlying }}"}
      - alert: VolfeedNoteLagging
        expr: max(volfeed_note_lag_seconds) > 600
        for: 5m # after a night, each note lags until its first turn
        labels: {severity: warning}
        annotations: {summary: The live notes are falling behind their surfaces}
      - alert: VolfeedNoteUnvalued
        expr: max by (note) (volfeed_note_status{status="unvalued"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The note {{ $labels.note }} has no value"}
      - alert: VolfeedNoteDateUnseen
        expr: max by (note) (volfeed_note_unseen_dates) > 0
        labels: {severity: warning}
        annotations: {summary: "The note {{ $labels.note }} may have been redeemed"}
      - alert: VolfeedRecorder
        expr: max(volfeed_alerts_open{type="recorder"}) > 0
        labels: {severity: warning}
        annotations: {summary: The history cannot be written}
      - alert: VolfeedDeliveryFailing
        expr: sum(increase(volfeed_alert_deliveries_total{outcome!="sent"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: A receiver is not taking alerts}

  # The daemon's own alerts, in brief. Leave this group out if it has an alertmanager receiver,
  # which sends each one with its evidence.
  - name: volfeed-market
    rules:
      - alert: VolfeedParity
        expr: max by (underlying, rule) (volfeed_alerts_open{type="parity"}) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.underlying }} offers a {{ $labels.rule }}"}
      - alert: VolfeedArbitrage
        expr: max by (underlying, rule) (volfeed_alerts_open{type="arbitrage"}) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.underlying }} has {{ $labels.rule }} arbitrage"}
      - alert: VolfeedDrift
        expr: max by (underlying, rule) (volfeed_alerts_open{type="drift"}) > 0
        labels: {severity: info}
        annotations: {summary: "{{ $labels.underlying }} shows {{ $labels.rule }}"}
      - alert: VolfeedStale
        expr: max by (underlying, rule) (volfeed_alerts_open{type="stale"}) > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.underlying }} has a {{ $labels.rule }}"}
