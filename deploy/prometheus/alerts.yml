# The runbook in docs/monitoring.md has an entry for each alert.
groups:
  - name: streamcast-daemon
    rules:
      - alert: StreamcastDown
        expr: up{job="streamcast"} == 0 or absent(up{job="streamcast"})
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: Prometheus cannot reach streamcast {{ $labels.instance }}.
          runbook: docs/monitoring.md#streamcastdown

      - alert: StreamcastStuck
        expr: streamcast_stuck_loops > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: A loop of {{ $labels.instance }} has stopped making progress.
          runbook: docs/monitoring.md#streamcaststuck

      - alert: StreamcastBrokerLost
        # An average, so that a connection that keeps dropping counts too.
        expr: avg_over_time(streamcast_broker_subscribed[5m]) < 0.5
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no working connection to the broker."
          runbook: docs/monitoring.md#streamcastbrokerlost

      - alert: StreamcastStoreFailing
        expr: streamcast_store_writable == 0 or increase(streamcast_store_errors_total[30m]) > 3
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its store."
          runbook: docs/monitoring.md#streamcaststorefailing

  - name: streamcast-sites
    rules:
      - alert: StreamcastInputStale
        # A new daemon gets two steps to make its first forecast. A lost broker has its own alert.
        expr: |
          streamcast_status{status="stale"} == 1
          and on (instance, site) (
            2 * streamcast_step_seconds
              < on (instance) group_left () time() - process_start_time_seconds{job="streamcast"}
          )
          unless on (instance) streamcast_broker_subscribed == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }} has no usable readings, and so no forecast."
          runbook: docs/monitoring.md#streamcastinputstale

      - alert: StreamcastManyRejections
        expr: |
          (sum without (reason) (increase(streamcast_rejected_messages_total[1h])) > 2.5)
            > 0.1 * increase(streamcast_readings_total[1h])
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.site }} rejected {{ $value | printf "%.0f" }} messages in an hour.'
          runbook: docs/monitoring.md#streamcastmanyrejections

      - alert: StreamcastSiteFailing
        expr: |
          increase(streamcast_site_errors_total[1h]) > 0
          or sum without (member) (increase(streamcast_member_failures_total[6h])) > 5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The loop of {{ $labels.site }}, or a member of its ensemble, is failing.
          runbook: docs/monitoring.md#streamcastsitefailing

  - name: streamcast-accuracy
    rules:
      - alert: StreamcastWorseThanPersistence
        # A sound model loses many single days, and every flat calm. So the trailing day's RMSE
        # must exceed that of persistence by 1% of capacity, for a day on end.
        expr: |
          sqrt(
            sum without (lead, forecaster) (increase(streamcast_squared_error_total{forecaster="model"}[1d]))
            / sum without (lead) (increase(streamcast_scored_forecasts_total[1d]))
          ) - sqrt(
            sum without (lead, forecaster) (increase(streamcast_squared_error_total{forecaster="persistence"}[1d]))
            / sum without (lead) (increase(streamcast_scored_forecasts_total[1d]))
          ) > 0.01
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: The RMSE of {{ $labels.site }} exceeds that of persistence by {{ $value | humanizePercentage }} of capacity.
          runbook: docs/monitoring.md#streamcastworsethanpersistence

      - alert: StreamcastBandsMiscalibrated
        # Not before a week has been scored.
        expr: |
          abs(avg without (lead, band) (streamcast_coverage_ratio{band="0.8"}) - 0.8) > 0.1
          and min without (lead) (streamcast_scored_forecasts_total) * streamcast_step_seconds > 7 * 86400
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: The 80% band of {{ $labels.site }} is off by {{ $value | humanizePercentage }}.
          runbook: docs/monitoring.md#streamcastbandsmiscalibrated
