# Prometheus alert rules. docs/guides/set-up-alerts.md says what to do about each.
groups:
  - name: streaming-ci
    rules:
      - alert: StreamingCiNoWorker
        expr: max(streaming_ci_workers_alive) == 0 or absent(streaming_ci_ready)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No worker is running, so nothing is being counted."
      - alert: StreamingCiNotReady
        expr: streaming_ci_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not keeping its numbers up to date."
      - alert: StreamingCiRegistryDown
        expr: streaming_ci_registry_down == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Records are waiting for the schema registry."
      - alert: StreamingCiFallingBehind
        expr: streaming_ci_lag > 100000 and deriv(streaming_ci_lag[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lags by {{ $value | humanize }} records."
      - alert: StreamingCiRejecting
        expr: max(streaming_ci_warnings{code="mostly_rejected"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Nearly all of a topic's records are being rejected."
      - alert: StreamingCiPaused
        expr: max by (experiment) (streaming_ci_warnings{code="paused"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.experiment }} is paused."
      - alert: StreamingCiConfigRefused
        expr: streaming_ci_config_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not have the latest config."
      - alert: StreamingCiBlocked
        expr: max by (experiment) (streaming_ci_blocked unless streaming_ci_archived == 1 unless streaming_ci_too_early == 1) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A warning keeps {{ $labels.experiment }} from naming a winner."
      - alert: StreamingCiManyPending
        expr: max by (experiment) (streaming_ci_pending unless streaming_ci_archived == 1) > 1600000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.experiment }} has {{ $value | humanize }} events pending."
      - alert: StreamingCiWinner
        expr: max by (experiment, arm) (streaming_ci_winner unless ignoring (arm) streaming_ci_archived == 1) == 1
        for: 1m
        labels: {severity: info}
        annotations:
          summary: "Ship {{ $labels.arm }} in {{ $labels.experiment }}."
