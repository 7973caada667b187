# A plain Prometheus rule file. Each alert has a runbook section in docs/alerts.md.
#
# Circuits are judged pod by pod and then counted, so a fleet raises one alert and its pods'
# openings never add up. The windows assume a scrape at least once a minute.
#
# Redis's own circuit refuses no calls, so only FuselineRedisFallback looks at it.
groups:
  - name: fuseline
    rules:
      - alert: FuselineCircuitOpen
        # The counter catches an opening that fell between two scrapes. Half-open keeps the alert
        # up, since the probe may yet fail; but only for an hour, as an unused circuit never closes.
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
        annotations:
          summary: A circuit of {{ $labels.upstream }} is open
          description: >-
            A circuit of {{ $labels.upstream }}, or of one of its tools or models, opened in
            {{ $value }} pod(s). Calls are refused while it is open, unless it is in observe mode.
          runbook_url: docs/alerts.md#fuselinecircuitopen

      # A hold counts as an opening, and shows that an operator knows of those before it. So the
      # next alert counts from here.
      - record: circuit:fuseline_openings:while_held
        expr: |
          fuseline_circuit_breaker_open_total{upstream!="shared/redis"} and fuseline_circuit_breaker_held == 1

      - alert: FuselineCircuitOpenedRepeatedly
        # Not increase(), which can extrapolate two openings to three. A circuit that is younger
        # than its pod's series may have opened before its first scrape, so all of its count is new.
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
        annotations:
          summary: A circuit of {{ $labels.upstream }} keeps opening
          description: >-
            One pod's circuit for {{ $labels.upstream }}, or for one of its tools or models, opened
            {{ $value }} times in the last hour, failed half-open probes included.
          runbook_url: docs/alerts.md#fuselinecircuitopenedrepeatedly

      # With early probes, the circuit of an upstream that cannot be reached opens once and stays open,
      # so the alert above never sees that outage. Its mark is calls that fail to connect meanwhile.
      - record: circuit:fuseline_unreachable:3m
        expr: |
          group without (reason) (
            increase(fuseline_circuit_breaker_failures_total{reason=~"dns|connect|tls", upstream!="shared/redis"}[3m]) > 0
          )
          and ignoring (state)
          min_over_time(fuseline_circuit_breaker_state{state="open"}[3m]) == 1
          and ignoring (state)
          fuseline_circuit_breaker_state{state="open"} offset 3m == 1
          unless
          changes(fuseline_circuit_breaker_open_total[3m]) > 0

      - alert: FuselineUpstreamUnreachable
        # The hour bridges lulls in the calls.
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
        annotations:
          summary: "{{ $labels.upstream }} cannot be reached"
          description: >-
            {{ $value }} pod(s) have been unable to connect to {{ $labels.upstream }} for over three
            minutes, while calls arrived.
          runbook_url: docs/alerts.md#fuselineupstreamunreachable

      # A call is counted on its narrowest circuit, so an upstream's own circuit looks at all of
      # them. Calls that another circuit refused never reached this one. The offset keeps a circuit
      # that is younger than the window from filling it.
      - record: circuit:fuseline_half_open_with_calls:2m
        expr: |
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

      # Not `for: 5m`, which many pods that each probe briefly would satisfy between them. Calls
      # must come in both the first and the last two minutes, so that a lone probe does not count.
      - record: circuit:fuseline_half_open_with_calls:5m
        expr: |
          circuit:fuseline_half_open_with_calls:2m
          and
          circuit:fuseline_half_open_with_calls:2m offset 3m
          and ignoring (state)
          min_over_time(fuseline_circuit_breaker_state{state="half_open"}[5m]) == 1
          unless
          changes(fuseline_circuit_breaker_open_total[5m]) > 0

      - alert: FuselineCircuitStuckHalfOpen
        # The range bridges lulls in the calls.
        expr: |
          count by (namespace, upstream) (
            group by (namespace, upstream, instance) (
              max_over_time(circuit:fuseline_half_open_with_calls:5m[5m])
            )
          )
        labels:
          severity: warning
        annotations:
          summary: A circuit of {{ $labels.upstream }} is stuck half-open
          description: >-
            In {{ $value }} pod(s), calls to {{ $labels.upstream }} have neither closed nor reopened
            a half-open circuit for over five minutes.
          runbook_url: docs/alerts.md#fuselinecircuitstuckhalfopen

      # A route that opens once and is then left alone turns half-open and refuses nothing, so it must
      # still be open, or fail a probe, after five minutes without closing. The offset keeps a series
      # that is younger than the window from filling it.
      - record: route:fuseline_still_open:5m
        expr: |
          group without (state, reason) (
            fuseline_route_state{state="open"} == 1
            or
            increase(fuseline_route_failures_total[2m]) > 0
          )
          and ignoring (state)
          max_over_time(fuseline_route_state{state="closed"}[5m]) == 0
          and ignoring (state)
          last_over_time(fuseline_route_state{state="closed"}[3m] offset 5m) == 0

      - alert: FuselineRouteOpen
        # As for any circuit, half-open keeps the alert up for an hour.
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
        annotations:
          summary: A route of {{ $labels.upstream }} stays open
          description: >-
            In {{ $value }} pod(s), the circuit of a route of {{ $labels.upstream }}, such as
            tools/list, has not closed for over five minutes. It blocks no tool or model.
          runbook_url: docs/alerts.md#fuselinerouteopen

      # A tool is judged across the fleet, since each pod may call it only once. Its errors are counted
      # from its last good result and not over a window, which would be too short for a tool that is
      # seldom called or too long for a busy one. Not increase(), which misses the call that made the series.
      - record: circuit:fuseline_tool_errors:at_last_success
        expr: |
          last_over_time(fuseline_tool_errors_total[6h])
          and on (namespace, upstream, tool)
          (
            fuseline_requests_total{outcome="success", tool!=""} > 0
            unless
            fuseline_requests_total{outcome="success", tool!=""}
            == last_over_time(fuseline_requests_total{outcome="success", tool!=""}[1h] offset 2m)
          )

      # With no good result in six hours, the count begins six hours ago. A counter that is younger
      # than that, or that a restart has lowered, counts in full.
      - record: tool:fuseline_tool_errors:since_success
        expr: |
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

      - alert: FuselineToolReturnsOnlyErrors
        # Not `for: 15m`, which tools that each fail briefly would satisfy between them. It needs an
        # error in the last hour, as a tool that nobody calls never gives a good result.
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
        annotations:
          summary: A tool of {{ $labels.upstream }} returns only errors
          description: >-
            {{ $value }} tool(s) of {{ $labels.upstream }} answered with isError at least three times
            in a row, and have given no good result for over 15 minutes. That opens no circuit
            unless count_tool_errors is set.
          runbook_url: docs/alerts.md#fuselinetoolreturnsonlyerrors

      - alert: FuselineTimeoutsFrequent
        # Refused calls cannot time out, and would hide the share of those that did.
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
        annotations:
          summary: Calls to {{ $labels.upstream }} often time out
          description: >-
            {{ $value | humanizePercentage }} of the calls sent to {{ $labels.upstream }} in the last
            five minutes timed out.
          runbook_url: docs/alerts.md#fuselinetimeoutsfrequent

      - alert: FuselineRedisFallback
        # The state covers pods with no limited calls, and the counter an outage between two scrapes.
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
        annotations:
          summary: Fuseline is running without Redis
          description: >-
            {{ $value }} pod(s) fell back to memory. Each enforces every rate limit in full by
            itself, and shares neither circuits nor MCP session routes.
          runbook_url: docs/alerts.md#fuselineredisfallback

      - alert: FuselineConfigReloadFailed
        # last_over_time, so that a missed scrape does not resolve it.
        expr: |
          count by (namespace) (last_over_time(fuseline_config_last_reload_successful[3m]) == 0)
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: Fuseline rejected its configuration
          description: >-
            {{ $value }} pod(s) still run on their last good configuration. A sidecar that starts
            with the rejected one will exit.
          runbook_url: docs/alerts.md#fuselineconfigreloadfailed

      - alert: FuselineConfigWatchBroken
        # Pod by pod, since brief reconnections across a fleet would satisfy `for` between them.
        expr: |
          count by (namespace) (
            max_over_time(fuseline_config_watch_healthy[5m]) == 0
            and
            last_over_time(fuseline_config_watch_healthy[3m] offset 5m) == 0
          )
        labels:
          severity: warning
        annotations:
          summary: Fuseline cannot watch its ConfigMap
          description: >-
            {{ $value }} pod(s) have been unable to watch their ConfigMap for five minutes, so edits
            may not reach them.
          runbook_url: docs/alerts.md#fuselineconfigwatchbroken
