# Generated from charts/ by `make manifests`.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: fuseline
  labels:
    app.kubernetes.io/instance: fuseline
    app.kubernetes.io/name: fuseline
    app.kubernetes.io/version: 0.1.0
spec:
  groups:
    - name: fuseline
      rules:
      - alert: FuselineCircuitOpen
        annotations:
          description: A circuit of {{ $labels.upstream }}, or of one of its tools or
            models, opened in {{ $value }} pod(s). Calls are refused while it is open,
            unless it is in observe mode.
          runbook_url: docs/alerts.md#fuselinecircuitopen
          summary: A circuit of {{ $labels.upstream }} is open
        expr: |
          count by (namespace, upstream) (
            group by (namespace, upstream, instance) (
              max_over_time(fuseline_circuit_breaker_state{state="open", upstream!="shared/redis"}[5m]) == 1
              or
              delta(fuseline_circuit_breaker_open_total{upstream!="shared/redis"}[5m]) > 0
              or
              (
                max_over_time(fuseline_circuit_breaker_state{state="half_open", upstream!="shared/redis"}[5m]) == 1
                and ignoring (state)
                (
                  max_over_time(fuseline_circuit_breaker_state{state="open"}[1h]) == 1
                  or
                  changes(fuseline_circuit_breaker_open_total[1h]) > 0
                )
              )
            )
          )
        labels:
          severity: warning
      - expr: |
          fuseline_circuit_breaker_open_total{upstream!="shared/redis"} and fuseline_circuit_breaker_held == 1
        record: circuit:fuseline_openings:while_held
      - alert: FuselineCircuitOpenedRepeatedly
        annotations:
          description: One pod's circuit for {{ $labels.upstream }}, or for one of its
            tools or models, opened {{ $value }} times in the last hour, failed probes
            included.
          runbook_url: docs/alerts.md#fuselinecircuitopenedrepeatedly
          summary: A circuit of {{ $labels.upstream }} keeps opening
        expr: |
          max by (namespace, upstream) (
            (
              last_over_time(fuseline_circuit_breaker_open_total[5m])
              - last_over_time(circuit:fuseline_openings:while_held[1h])
            )
            or
            (
              last_over_time(fuseline_circuit_breaker_open_total{upstream!="shared/redis"}[5m])
              and
              (
                count_over_time(fuseline_circuit_breaker_open_total[1h])
                < ignoring (upstream, tool, model) group_left ()
                sum without (version) (count_over_time(fuseline_build_info[1h]))
              )
            )
            or
            (
              last_over_time(fuseline_circuit_breaker_open_total{upstream!="shared/redis"}[5m])
              - min_over_time(fuseline_circuit_breaker_open_total[1h])
            )
          ) >= 3
        labels:
          severity: critical
      - expr: |
          group without (state) (
            (
              min_over_time(fuseline_circuit_breaker_state{state="half_open"}[2m]) == 1
              and ignoring (state, outcome)
              (
                changes(fuseline_requests_total{outcome!="rejected"}[2m]) > 0
                or
                changes(fuseline_in_flight_requests[2m]) > 0
                or
                changes(fuseline_circuit_breaker_rejected_total[2m]) > 0
              )
            )
            or
            (
              min_over_time(fuseline_circuit_breaker_state{state="half_open", tool="", model=""}[2m]) == 1
              and ignoring (state, outcome, tool, model)
              (
                changes(fuseline_requests_total{outcome!="rejected"}[2m]) > 0
                or
                changes(fuseline_in_flight_requests[2m]) > 0
              )
            )
          )
          and ignoring (state)
          fuseline_circuit_breaker_state{state="half_open", upstream!="shared/redis"} offset 2m == 1
        record: circuit:fuseline_half_open_with_calls:2m
      - expr: |
          circuit:fuseline_half_open_with_calls:2m
          and
          circuit:fuseline_half_open_with_calls:2m offset 3m
          and ignoring (state)
          min_over_time(fuseline_circuit_breaker_state{state="half_open"}[5m]) == 1
          unless
          changes(fuseline_circuit_breaker_open_total[5m]) > 0
        record: circuit:fuseline_half_open_with_calls:5m
      - alert: FuselineCircuitStuckHalfOpen
        annotations:
          description: In {{ $value }} pod(s), calls to {{ $labels.upstream }} have neither
            closed nor reopened a half-open circuit for over five minutes.
          runbook_url: docs/alerts.md#fuselinecircuitstuckhalfopen
          summary: A circuit of {{ $labels.upstream }} is stuck half-open
        expr: |
          count by (namespace, upstream) (
            group by (namespace, upstream, instance) (
              max_over_time(circuit:fuseline_half_open_with_calls:5m[5m])
            )
          )
        labels:
          severity: warning
      - alert: FuselineTimeoutsFrequent
        annotations:
          description: '{{ $value | humanizePercentage }} of the calls sent to {{ $labels.upstream
            }} in the last five minutes timed out.'
          runbook_url: docs/alerts.md#fuselinetimeoutsfrequent
          summary: Calls to {{ $labels.upstream }} often time out
        expr: |
          (
            sum by (namespace, upstream) (rate(fuseline_tool_timeout_total{upstream!="shared/redis"}[5m]))
            /
            sum by (namespace, upstream) (rate(fuseline_requests_total{outcome!="rejected"}[5m]))
          ) > 0.1
          and
          sum by (namespace, upstream) (increase(fuseline_tool_timeout_total[5m])) >= 5
        for: 5m
        labels:
          severity: warning
      - alert: FuselineRedisFallback
        annotations:
          description: '{{ $value }} pod(s) fell back to memory. Each enforces every rate
            limit in full by itself, and shares neither circuits nor MCP session routes.'
          runbook_url: docs/alerts.md#fuselineredisfallback
          summary: Fuseline is running without Redis
        expr: |
          count by (namespace) (
            group by (namespace, instance) (
              increase(fuseline_rate_limit_fallback_total{reason="circuit_open"}[5m]) > 0
              or
              max_over_time(fuseline_circuit_breaker_state{state!="closed", upstream="shared/redis"}[5m]) == 1
            )
          )
        labels:
          severity: warning
      - alert: FuselineConfigReloadFailed
        annotations:
          description: '{{ $value }} pod(s) still run on their last good configuration.
            A sidecar that starts with the rejected one will exit.'
          runbook_url: docs/alerts.md#fuselineconfigreloadfailed
          summary: Fuseline rejected its configuration
        expr: |
          count by (namespace) (last_over_time(fuseline_config_last_reload_successful[3m]) == 0)
        for: 1m
        labels:
          severity: warning
      - alert: FuselineConfigWatchBroken
        annotations:
          description: '{{ $value }} pod(s) have been unable to watch their ConfigMap
            for five minutes, so edits may not reach them.'
          runbook_url: docs/alerts.md#fuselineconfigwatchbroken
          summary: Fuseline cannot watch its ConfigMap
        expr: |
          count by (namespace) (
            max_over_time(fuseline_config_watch_healthy[5m]) == 0
            and
            last_over_time(fuseline_config_watch_healthy[3m] offset 5m) == 0
          )
        labels:
          severity: warning
