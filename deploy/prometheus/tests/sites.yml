# Run with: promtool test rules deploy/prometheus/tests/*.yml
# Each check lists all that fires, so every other instance, site and alert is shown to be quiet.
rule_files:
  - ../alerts.yml
evaluation_interval: 1m

tests:
  - name: a site that cannot forecast, but not for a moment
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_site_cannot_forecast{instance="a", site="broken"}
        values: 0 1x20
      - series: streamcast_site_cannot_forecast{instance="a", site="recovered"}
        values: 0 1 1 0x20
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="StreamcastCannotForecast", instance="a", site="broken"}', value: 1 }

  - name: a suspect feed or a wrong clock that lasts
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_status_reason{instance="a", site="watts", reason="suspect_feed"}
        values: 0 1x40
      - series: streamcast_status_reason{instance="a", site="briefly", reason="suspect_feed"}
        values: 0 1x10 0x30
      - series: streamcast_status_reason{instance="a", site="held", reason="curtailed"}
        values: 1x40
      - series: streamcast_gateway_clock_wrong{instance="a", site="slow"}
        values: 0 1x40
      - series: streamcast_gateway_clock_wrong{instance="a", site="briefly"}
        values: 0 1x10 0x30
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="StreamcastSuspectFeed", instance="a", site="watts"}', value: 1 }
          - { labels: '{alertname="StreamcastGatewayClockWrong", instance="a", site="slow"}', value: 1 }

  - name: old weather, but not a source with one run a day
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_weather_age_seconds{instance="a", site="stopped", source="ecmwf"}
        values: 86400+60x200
      - series: streamcast_weather_age_seconds{instance="a", site="daily", source="ecmwf"}
        values: 86400+60x60 0+60x140
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 3h
        exp_samples:
          - { labels: '{alertname="StreamcastWeatherOld", instance="a", site="stopped"}', value: 1 }

  - name: a fetcher that fails for hours, but not for one
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_weather_fetch_failing{instance="a", site="offline"}
        values: 1x300
      - series: streamcast_weather_fetch_failing{instance="a", site="briefly"}
        values: 1x60 0x240
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 1h
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 4h
        exp_samples:
          - { labels: '{alertname="StreamcastWeatherFetchFailing", instance="a", site="offline"}', value: 1 }

  - name: a refused list of outages, but no other single rejection
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_rejected_messages_total{instance="a", site="typo", reason="bad_outages"}
        values: 0x9 1x40
      - series: streamcast_rejected_messages_total{instance="a", site="stray", reason="malformed"}
        values: 0x9 1x40
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples:
          - { labels: '{alertname="StreamcastOutagesRefused", instance="a", site="typo"}', value: 1 }

  - name: a missed gate, also one that passed while the daemon was down
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_schedule_gate_missed{instance="a", site="down", schedule="day-ahead"}
        values: 0x4 _x90 1x20
      - series: streamcast_schedule_gate_missed{instance="a", site="fine", schedule="day-ahead"}
        values: 0x120
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 96m
        exp_samples:
          - { labels: '{alertname="StreamcastGateMissed", instance="a", site="down"}', value: 1 }

  - name: blocks that were fixed before the provider delivered
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: streamcast_schedule_no_provider{instance="a", site="early", schedule="day-ahead"}
        values: 0x4 1x20
      - series: streamcast_schedule_no_provider{instance="a", site="fine", schedule="day-ahead"}
        values: 0x25
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="StreamcastFixedWithoutProvider", instance="a", site="early"}', value: 1 }

  - name: a portfolio that lacks its sites has one alert, not that of a silent site
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x400
      - series: process_start_time_seconds{instance="a", job="streamcast"}
        values: 0x90
      - series: streamcast_site_info{instance="a", site="coast", model="portfolio"}
        values: 1x90
      - series: streamcast_step_seconds{instance="a", site="coast"}
        values: 600x90
      - series: streamcast_status{instance="a", site="coast", status="stale"}
        values: 1x90
      - series: streamcast_status_reason{instance="a", site="coast", reason="member_missing"}
        values: 1x90
      - series: streamcast_status_reason{instance="a", site="briefly", reason="member_missing"}
        values: 1x10 0x80
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - { labels: '{alertname="StreamcastPortfolioIncomplete", instance="a", site="coast"}', value: 1 }
