# promtool test rules deploy/prometheus/rules_test.yml
# All is well for five minutes, and then everything goes wrong.
rule_files: [rules.yml]
tests:
  - interval: 1m
    input_series:
      - series: up{job="volfeed"}
        values: 1x5 0x5
      - series: volfeed_redis_up
        values: 1x5 0x5
      - series: volfeed_redis_memory_only
        values: 0x5 1x5
      - series: volfeed_workers{stage="filter"}
        values: 1x5 0x5
      - series: volfeed_stream_lag_seconds{underlying="SPX", stage="filter"}
        values: 1x5 9x5
      - series: volfeed_quotes_rejected_total{underlying="SPX", reason="shed"}
        values: 7x5 8+1x5
      - series: volfeed_faults_total{underlying="SPX", kind="internal"}
        values: 7x5 8+1x5
      - series: volfeed_surface_status{underlying="SPX", status="degraded"}
        values: 0x5 1x5
      - series: volfeed_surface_check_failed{underlying="SPX", check="carry"}
        values: 0x5 1x5
      - series: volfeed_alert_deliveries_total{underlying="SPX", outcome="retried"}
        values: 0x5 4+4x5
      - series: volfeed_alerts_open{underlying="SPX", type="parity", rule="box"}
        values: 0x5 1x5
      - series: volfeed_alerts_open{underlying="SPX", type="arbitrage", rule="vertical"}
        values: 0x5 1x5
      - series: volfeed_alerts_open{underlying="SPX", type="drift", rule="fit_quality"}
        values: 0x5 1x5
      - series: volfeed_alerts_open{underlying="SPX", type="stale", rule="silent_feed"}
        values: 0x5 1x5
      - series: volfeed_source_state{source="kis", state="down"}
        values: 0x5 1x5
      - series: volfeed_alerts_open{underlying="SPX", type="recorder", rule="cannot_write"}
        values: 0x5 1x5
    promql_expr_test:
      - {expr: ALERTS, eval_time: 5m, exp_samples: []}
    alert_rule_test:
      - alertname: VolfeedDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: volfeed, severity: critical}
            exp_annotations: {summary: volfeed does not answer}
      - alertname: VolfeedRedisDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: volfeed cannot reach Redis}
      - alertname: VolfeedStageMissing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {stage: filter, severity: critical}
            exp_annotations: {summary: No filter is running}
      - alertname: VolfeedSourceDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: {source: kis, severity: critical}
            exp_annotations: {summary: The source kis is failing}
      - alertname: VolfeedRecorder
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The history cannot be written}
      - alertname: VolfeedMemoryOnly
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The disk is full, and a restart would lose volfeed's state"}
      - alertname: VolfeedLagging
        eval_time: 11m
        exp_alerts:
          - exp_labels: {underlying: SPX, severity: critical}
            exp_annotations: {summary: SPX is falling behind its quotes}
      - alertname: VolfeedShedding
        eval_time: 11m
        exp_alerts:
          - exp_labels: {underlying: SPX, severity: warning}
            exp_annotations: {summary: SPX has lost quotes to overload}
      - alertname: VolfeedCheckFailed
        eval_time: 11m
        exp_alerts:
          - exp_labels: {underlying: SPX, check: carry, severity: warning}
            exp_annotations: {summary: SPX fails the check carry}
      - alertname: VolfeedDegraded
        eval_time: 11m
        exp_alerts:
          - exp_labels: {underlying: SPX, severity: critical}
            exp_annotations: {summary: SPX is degraded}
      - alertname: VolfeedInternalError
        eval_time: 11m
        exp_alerts:
          - exp_labels: {underlying: SPX, severity: warning}
            exp_annotations: {summary: A part of volfeed has failed on SPX}
      - alertname: VolfeedDeliveryFailing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: A receiver is not taking alerts}
      - alertname: VolfeedParity
        eval_time: 11m
        exp_alerts:
          - exp_labels: {underlying: SPX, rule: box, severity: warning}
            exp_annotations: {summary: SPX offers a box}
      - alertname: VolfeedArbitrage
        eval_time: 11m
        exp_alerts:
          - exp_labels: {underlying: SPX, rule: vertical, severity: warning}
            exp_annotations: {summary: SPX has vertical arbitrage}
      - alertname: VolfeedDrift
        eval_time: 11m
        exp_alerts:
          - exp_labels: {underlying: SPX, rule: fit_quality, severity: info}
            exp_annotations: {summary: SPX shows fit_quality}
      - alertname: VolfeedStale
        eval_time: 11m
        exp_alerts:
          - exp_labels: {underlying: SPX, rule: silent_feed, severity: critical}
            exp_annotations: {summary: SPX has a silent_feed}

  - interval: 1m
    input_series:
      - series: volfeed_note_lag_seconds{note="a"}
        values: 0+60x20
      - series: volfeed_note_status{note="a", status="stale"}
        values: 1x20
      - series: volfeed_note_status{note="b", status="unvalued"}
        values: 1x20
      - series: volfeed_note_unseen_dates{note="a"}
        values: 1x20
    alert_rule_test:
      - alertname: VolfeedNoteLagging
        eval_time: 11m
        exp_alerts: []
      - alertname: VolfeedNoteLagging
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The live notes are falling behind their surfaces}
      - alertname: VolfeedNoteUnvalued
        eval_time: 11m
        exp_alerts:
          - exp_labels: {note: b, severity: warning}
            exp_annotations: {summary: The note b has no value}
      - alertname: VolfeedNoteDateUnseen
        eval_time: 11m
        exp_alerts:
          - exp_labels: {note: a, severity: warning}
            exp_annotations: {summary: The note a may have been redeemed}
