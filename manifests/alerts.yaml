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
            tools or models, opened {{ $value }} times in the last hour, failed half-open
            probes included.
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
          group without (reason) (
            increase(fuseline_circuit_breaker_failures_total{reason=~"dns|connect|tls", upstream!="shared/redis"}[3m]) > 0
          )
          and ignoring (state)
          min_over_time(fuseline_circuit_breaker_state{state="open"}[3m]) == 1
          and ignoring (state)
          fuseline_circuit_breaker_state{state="open"} offset 3m == 1
          unless
          changes(fuseline_circuit_breaker_open_total[3m]) > 0
        record: circuit:fuseline_unreachable:3m
      - alert: FuselineUpstreamUnreachable
        annotations:
          description: '{{ $value }} pod(s) have been unable to connect to {{ $labels.upstream
            }} for over three minutes, while calls arrived.'
          runbook_url: docs/alerts.md#fuselineupstreamunreachable
          summary: '{{ $labels.upstream }} cannot be reached'
        expr: |
          count by (namespace, upstream) (
            max_over_time(circuit:fuseline_unreachable:3m[1h])
            and ignoring (state)
            max_over_time(fuseline_circuit_breaker_state{state="open"}[5m]) == 1
            unless
            last_over_time(fuseline_circuit_breaker_held[3m])
          )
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
      - expr: |
          group without (state, reason) (
            fuseline_route_state{state="open"} == 1
            or
            increase(fuseline_route_failures_total[2m]) > 0
          )
          and ignoring (state)
          max_over_time(fuseline_route_state{state="closed"}[5m]) == 0
          and ignoring (state)
          last_over_time(fuseline_route_state{state="closed"}[3m] offset 5m) == 0
        record: route:fuseline_still_open:5m
      - alert: FuselineRouteOpen
        annotations:
          description: In {{ $value }} pod(s), the circuit of a route of {{ $labels.upstream
            }}, such as tools/list, has not closed for over five minutes. It blocks no
            tool or model.
          runbook_url: docs/alerts.md#fuselinerouteopen
          summary: A route of {{ $labels.upstream }} stays open
        expr: |
          count by (namespace, upstream) (
            group by (namespace, upstream, instance) (
              max_over_time(route:fuseline_still_open:5m[1h])
              and ignoring (state)
              min_over_time(fuseline_route_state{state="closed"}[5m]) == 0
            )
          )
        labels:
          severity: warning
      - expr: |
          last_over_time(fuseline_tool_errors_total[6h])
          and on (namespace, upstream, tool)
          (
            fuseline_requests_total{outcome="success", tool!=""} > 0
            unless
            fuseline_requests_total{outcome="success", tool!=""}
            == last_over_time(fuseline_requests_total{outcome="success", tool!=""}[1h] offset 2m)
          )
        record: circuit:fuseline_tool_errors:at_last_success
      - expr: |
          sum by (namespace, upstream, tool) (
            (
              last_over_time(fuseline_tool_errors_total[6h])
              - last_over_time(circuit:fuseline_tool_errors:at_last_success[6h])
            ) >= 0
            or
            (
              last_over_time(fuseline_tool_errors_total[6h])
              - last_over_time(fuseline_tool_errors_total[1h] offset 6h)
            ) >= 0
            or
            last_over_time(fuseline_tool_errors_total[6h])
          )
        record: tool:fuseline_tool_errors:since_success
      - alert: FuselineToolReturnsOnlyErrors
        annotations:
          description: '{{ $value }} tool(s) of {{ $labels.upstream }} answered with isError
            at least three times in a row, and have given no good result for over 15 minutes.
            That opens no circuit unless count_tool_errors is set.'
          runbook_url: docs/alerts.md#fuselinetoolreturnsonlyerrors
          summary: A tool of {{ $labels.upstream }} returns only errors
        expr: |
          count by (namespace, upstream) (
            min_over_time(tool:fuseline_tool_errors:since_success[15m]) >= 3
            and
            tool:fuseline_tool_errors:since_success offset 15m >= 3
            and on (namespace, upstream, tool)
            (
              last_over_time(fuseline_tool_errors_total[1h]) > 0
              unless
              last_over_time(fuseline_tool_errors_total[1h])
              == last_over_time(fuseline_tool_errors_total[1h] offset 1h)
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
