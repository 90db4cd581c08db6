# The runbook in docs/monitoring.md has an entry for each alert. All work with either metrics.detail.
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

      - alert: StreamcastPublishRefused
        expr: streamcast_broker_fault{kind="publish_refused"} == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The broker refuses what {{ $labels.instance }} publishes.
          runbook: docs/monitoring.md#streamcastpublishrefused

      - alert: StreamcastSubscriptionRefused
        expr: streamcast_broker_fault{kind="subscription_refused"} == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The broker does not let {{ $labels.instance }} read one of its topics.
          runbook: docs/monitoring.md#streamcastsubscriptionrefused

      - alert: StreamcastClientIdShared
        expr: streamcast_broker_fault{kind="client_id_shared"} == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Another MQTT client has the same id as {{ $labels.instance }}.
          runbook: docs/monitoring.md#streamcastclientidshared

      - alert: StreamcastTopicUnmatched
        expr: streamcast_broker_fault{kind="topic_unmatched"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Messages reach {{ $labels.instance }} on a topic that no input reads.
          runbook: docs/monitoring.md#streamcasttopicunmatched

      - alert: StreamcastSessionLost
        # A session that is found lost at the start is counted before the first scrape.
        expr: |
          streamcast_lost_sessions_total > 0
          and on (instance) (
            increase(streamcast_lost_sessions_total[1h]) > 0
            or time() - process_start_time_seconds{job="streamcast"} < 3600
          )
        labels: { severity: warning }
        annotations:
          summary: The broker forgot the session of {{ $labels.instance }}, so readings may be lost.
          runbook: docs/monitoring.md#streamcastsessionlost

      - alert: StreamcastReloadRefused
        expr: streamcast_last_reload_refused == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its new settings, and runs on the old ones."
          runbook: docs/monitoring.md#streamcastreloadrefused

      - alert: StreamcastRebuildStalled
        # Sites wait their turn, so it is enough that any of them moves.
        expr: |
          sum without (site) (changes(streamcast_rebuild_progress_ratio[30m])) == 0
          and count without (site) (streamcast_rebuild_progress_ratio)
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: No rebuild of a model on {{ $labels.instance }} is making progress.
          runbook: docs/monitoring.md#streamcastrebuildstalled

  - name: streamcast-sites
    rules:
      - alert: StreamcastInputStale
        # A new daemon gets two steps to make its first forecast.
        # A lost broker, a suspect feed and a portfolio have alerts of their own.
        expr: |
          max without (status, reason) (
            streamcast_status{status="stale"} or streamcast_status_reason{reason="no_feed"}
          ) == 1
          and on (instance, site) (
            2 * streamcast_step_seconds
              < on (instance) group_left () time() - process_start_time_seconds{job="streamcast"}
          )
          unless on (instance) streamcast_broker_subscribed == 0
          unless on (instance, site) streamcast_site_info{model="portfolio"}
          unless on (instance, site) streamcast_site_without_feed == 1
          unless on (instance, site) streamcast_status_reason{reason="suspect_feed"} == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }} has no usable readings."
          runbook: docs/monitoring.md#streamcastinputstale

      - alert: StreamcastNoForecast
        # For a site with no inputs. It gets an hour to make its first forecast.
        expr: |
          streamcast_status{status="stale"} == 1
          and on (instance, site) streamcast_site_without_feed == 1
          unless on (instance) streamcast_broker_subscribed == 0
        for: 1h
        labels: { severity: critical }
        annotations:
          summary: No weather and no provider covers the time ahead at {{ $labels.site }}.
          runbook: docs/monitoring.md#streamcastnoforecast

      - alert: StreamcastFeedProblem
        expr: streamcast_feed_problem == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The feed of {{ $labels.site }} has a problem, which the page names.
          runbook: docs/monitoring.md#streamcastfeedproblem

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

      - alert: StreamcastCannotForecast
        expr: streamcast_site_cannot_forecast == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }} has readings, but fails to forecast from them."
          runbook: docs/monitoring.md#streamcastcannotforecast

      - alert: StreamcastSuspectFeed
        expr: streamcast_status_reason{reason="suspect_feed"} == 1
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: The readings of {{ $labels.site }} look wrong.
          runbook: docs/monitoring.md#streamcastsuspectfeed

      - alert: StreamcastGatewayClockWrong
        expr: streamcast_gateway_clock_wrong == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The clock of the gateway of {{ $labels.site }} is wrong.
          runbook: docs/monitoring.md#streamcastgatewayclockwrong

      - alert: StreamcastWeatherOld
        # Even a source with one run a day should have sent another.
        expr: streamcast_weather_age_seconds > 26 * 3600
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The newest run of {{ $labels.source }} for {{ $labels.site }} is {{ $value | humanizeDuration }} old.
          runbook: docs/monitoring.md#streamcastweatherold

      - alert: StreamcastWeatherFetchFailing
        expr: streamcast_weather_fetch_failing == 1
        for: 3h
        labels: { severity: warning }
        annotations:
          summary: The weather for {{ $labels.site }} cannot be fetched from Open-Meteo.
          runbook: docs/monitoring.md#streamcastweatherfetchfailing

      - alert: StreamcastNoWeather
        expr: streamcast_status_reason{reason="no_weather"} == 1
        for: 3h
        labels: { severity: warning }
        annotations:
          summary: Part or all of the forecast of {{ $labels.site }} has no weather.
          runbook: docs/monitoring.md#streamcastnoweather

      - alert: StreamcastStormAhead
        # Over an hour, so that a warning that comes and goes is one alert.
        expr: max_over_time(streamcast_storm_probability_ratio[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: A storm may stop {{ $labels.site }}, with a chance of {{ $value | humanizePercentage }}.
          runbook: docs/monitoring.md#streamcaststormahead

      - alert: StreamcastProviderSilent
        expr: streamcast_provider_age_seconds > 26 * 3600
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The newest run of the provider {{ $labels.source }} for {{ $labels.site }} is {{ $value | humanizeDuration }} old.
          runbook: docs/monitoring.md#streamcastprovidersilent

      - alert: StreamcastDocumentRefused
        expr: |
          increase(streamcast_rejected_messages_total{reason="bad_provider"}[1h]) > 0
          or increase(streamcast_rejected_messages_total{reason="bad_prices"}[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }} refused a provider's run or a list of prices ({{ $labels.reason }})."
          runbook: docs/monitoring.md#streamcastdocumentrefused

      - alert: StreamcastOutagesRefused
        expr: increase(streamcast_rejected_messages_total{reason="bad_outages"}[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }} refused a list of outages, and uses the one before it."
          runbook: docs/monitoring.md#streamcastoutagesrefused

      - alert: StreamcastGateMissed
        expr: streamcast_schedule_gate_missed == 1
        labels: { severity: critical }
        annotations:
          summary: Schedule {{ $labels.schedule }} of {{ $labels.site }} missed a gate.
          runbook: docs/monitoring.md#streamcastgatemissed

      - alert: StreamcastFixedWithoutProvider
        # Not for a draft, which lacks the provider every day until its run comes.
        expr: streamcast_schedule_no_provider == 1
        labels: { severity: warning }
        annotations:
          summary: Schedule {{ $labels.schedule }} of {{ $labels.site }} was fixed without a provider or weather.
          runbook: docs/monitoring.md#streamcastfixedwithoutprovider

      - alert: StreamcastPortfolioIncomplete
        expr: streamcast_status_reason{reason="member_missing"} == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: A site of the portfolio {{ $labels.site }} gives no forecast.
          runbook: docs/monitoring.md#streamcastportfolioincomplete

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

      - alert: StreamcastScheduleCostly
        # A few blocks, or a small margin, prove nothing.
        expr: |
          increase(streamcast_schedule_cost_total{filed="value"}[7d])
            > ignoring (filed) 1.1 * increase(streamcast_schedule_cost_total{filed="persistence"}[7d])
          and ignoring (filed) increase(streamcast_schedule_scored_blocks_total[7d]) > 100
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: Over a week, schedule {{ $labels.schedule }} of {{ $labels.site }} cost more than persistence would have.
          runbook: docs/monitoring.md#streamcastschedulecostly
