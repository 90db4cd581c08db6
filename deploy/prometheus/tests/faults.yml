# Run with: promtool test rules deploy/prometheus/tests/*.yml
# Each check lists all that fires, so every other instance, site and alert is shown to be quiet.
rule_files:
  - ../alerts.yml
evaluation_interval: 1m

tests:
  - name: down, but not for a restart
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1 1 0x20
      - series: up{instance="restarted", job="streamcast"}
        values: 1 1 0 0 1x20
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="StreamcastDown", instance="a"}', value: 1 }

  - name: not scraped at all
    interval: 1m
    input_series: []
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="StreamcastDown"}', value: 1 }

  - name: stuck, but not while the watchdog deals with it
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x200
      - series: streamcast_stuck_loops{instance="a"}
        values: 0 1x20
      - series: streamcast_stuck_loops{instance="restarted"}
        values: 0 1 1 1 0x20
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="StreamcastStuck", instance="a"}', value: 1 }

  - name: broker lost or flapping, but not for its restart
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x200
      - series: streamcast_broker_subscribed{instance="a"}
        values: 1x9 0x20
      - series: streamcast_broker_subscribed{instance="flapping"}
        values: 1x9 0 0 0 0 1 0 0 0 0 1 0 0 0 0 1
      - series: streamcast_broker_subscribed{instance="restarted"}
        values: 1x9 0 0 1x20
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="StreamcastBrokerLost", instance="a"}', value: 1 }
          - { labels: '{alertname="StreamcastBrokerLost", instance="flapping"}', value: 1 }

  - name: store failing, but not for a single error
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x200
      - series: streamcast_store_writable{instance="a"}
        values: 1x4 0x20
      - series: streamcast_store_errors_total{instance="erratic"}
        values: 0x4 1+1x20
      - series: streamcast_store_errors_total{instance="once"}
        values: 0x4 1x20
      - series: streamcast_store_writable{instance="once"}
        values: 1x4 0 1x20
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="StreamcastStoreFailing", instance="a"}', value: 1 }
          - { labels: '{alertname="StreamcastStoreFailing", instance="erratic"}', value: 1 }

  - name: input stale, but not before the first forecast or for want of a broker
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x200
      - series: process_start_time_seconds{instance="a", job="streamcast"}
        values: 0x90
      - series: streamcast_broker_subscribed{instance="a"}
        values: 1x59 0x30
      - series: streamcast_step_seconds{instance="a", site="silent"}
        values: 600x90
      - series: streamcast_status{instance="a", site="silent", status="stale"}
        values: 1x90
      - series: streamcast_step_seconds{instance="a", site="hourly"}
        values: 3600x90
      - series: streamcast_status{instance="a", site="hourly", status="stale"}
        values: 1x70 0x20
      - series: streamcast_step_seconds{instance="a", site="fine"}
        values: 600x90
      - series: streamcast_status{instance="a", site="fine", status="stale"}
        values: 0x90
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{alertname="StreamcastInputStale", instance="a", site="silent"}', value: 1 }
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 80m
        exp_samples:
          - { labels: '{alertname="StreamcastBrokerLost", instance="a"}', value: 1 }

  - name: many rejections, but not a small share or a stray one
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x200
      - series: streamcast_readings_total{instance="a", site="bad"}
        values: 0+3x90
      - series: streamcast_rejected_messages_total{instance="a", site="bad", reason="malformed"}
        values: 0+1x90
      - series: streamcast_readings_total{instance="a", site="busy"}
        values: 0+60x90
      - series: streamcast_rejected_messages_total{instance="a", site="busy", reason="malformed"}
        values: 0+1x90
      - series: streamcast_readings_total{instance="a", site="slow"}
        values: 0+0.1x90
      - series: streamcast_rejected_messages_total{instance="a", site="slow", reason="too_late"}
        values: 0x9 1x80
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - { labels: '{alertname="StreamcastManyRejections", instance="a", site="bad"}', value: 1 }

  - name: a failing site or member, but not a member's single failure
    interval: 1m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x200
      - series: streamcast_site_errors_total{instance="a", site="crashed"}
        values: 0x9 1x80
      - series: streamcast_member_failures_total{instance="a", site="weak", member="emd"}
        values: 0+0.2x90
      - series: streamcast_site_errors_total{instance="a", site="fine"}
        values: 0x90
      - series: streamcast_member_failures_total{instance="a", site="fine", member="emd"}
        values: 0x9 1x80
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - { labels: '{alertname="StreamcastSiteFailing", instance="a", site="crashed"}', value: 1 }
          - { labels: '{alertname="StreamcastSiteFailing", instance="a", site="weak"}', value: 1 }
