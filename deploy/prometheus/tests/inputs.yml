# Run with: promtool test rules deploy/prometheus/tests/*.yml
# Each check lists all that fires, so every other instance, site and alert is shown to be quiet.
rule_files:
  - ../alerts.yml
evaluation_interval: 1m

tests:
  - name: a dead feed while the weather answers, but not a site that has no feed
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: process_start_time_seconds{instance="a", job="streamcast"}
        values: 0x400
      - series: streamcast_step_seconds{instance="a", site="dead"}
        values: 600x400
      - series: streamcast_step_seconds{instance="a", site="metered"}
        values: 600x400
      - series: streamcast_step_seconds{instance="a", site="suspect"}
        values: 600x400
      - series: streamcast_step_seconds{instance="a", site="empty"}
        values: 600x400
      - series: streamcast_status{instance="a", site="dead", status="stale"}
        values: 0x400
      - series: streamcast_status_reason{instance="a", site="dead", reason="no_feed"}
        values: 1x400
      - series: streamcast_status_reason{instance="a", site="metered", reason="no_feed"}
        values: 1x400
      - series: streamcast_status_reason{instance="a", site="suspect", reason="no_feed"}
        values: 1x400
      - series: streamcast_status_reason{instance="a", site="suspect", reason="suspect_feed"}
        values: 1x400
      - series: streamcast_site_without_feed{instance="a", site="dead"}
        values: 0x400
      - series: streamcast_site_without_feed{instance="a", site="metered"}
        values: 1x400
      - series: streamcast_site_without_feed{instance="a", site="empty"}
        values: 1x400
      - series: streamcast_status{instance="a", site="empty", status="stale"}
        values: 1x400
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="StreamcastInputStale", instance="a", site="dead"}', value: 1 }
          - { labels: '{alertname="StreamcastSuspectFeed", instance="a", site="suspect"}', value: 1 }
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 70m
        exp_samples:
          - { labels: '{alertname="StreamcastInputStale", instance="a", site="dead"}', value: 1 }
          - { labels: '{alertname="StreamcastSuspectFeed", instance="a", site="suspect"}', value: 1 }
          - { labels: '{alertname="StreamcastNoForecast", instance="a", site="empty"}', value: 1 }

  - name: a storm warning is one alert although it comes and goes
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_storm_probability_ratio{instance="a", site="north"}
        values: _x10 0.7 0.7 stale _x20 0.4 stale
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="StreamcastStormAhead", instance="a", site="north"}', value: 1 }
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples: []

  - name: a silent provider, and weather that stays away
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_provider_age_seconds{instance="a", site="silent", source="acme"}
        values: 93000+60x400
      - series: streamcast_provider_age_seconds{instance="a", site="daily", source="acme"}
        values: 86000+60x60 0+60x340
      - series: streamcast_status_reason{instance="a", site="lacking", reason="no_weather"}
        values: 1x400
      - series: streamcast_status_reason{instance="a", site="briefly", reason="no_weather"}
        values: 1x100 0x300
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 4h
        exp_samples:
          - { labels: '{alertname="StreamcastProviderSilent", instance="a", site="silent"}', value: 1 }
          - { labels: '{alertname="StreamcastNoWeather", instance="a", site="lacking"}', value: 1 }

  - name: what somebody must mend in what is sent
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_feed_problem{instance="a", site="names"}
        values: 1x400
      - series: streamcast_feed_problem{instance="a", site="sound"}
        values: 0x400
      - series: streamcast_broker_fault{instance="a", kind="topic_unmatched"}
        values: 1x400
      - series: streamcast_rejected_messages_total{instance="a", site="run", reason="bad_provider"}
        values: 0x10 1x400
      - series: streamcast_rejected_messages_total{instance="a", site="prices", reason="bad_prices"}
        values: 0x10 1x400
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="StreamcastFeedProblem", instance="a", site="names"}', value: 1 }
          - { labels: '{alertname="StreamcastTopicUnmatched", instance="a"}', value: 1 }
          - { labels: '{alertname="StreamcastDocumentRefused", instance="a", site="run"}', value: 1 }
          - { labels: '{alertname="StreamcastDocumentRefused", instance="a", site="prices"}', value: 1 }
