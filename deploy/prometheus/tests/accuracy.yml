# Run with: promtool test rules deploy/prometheus/tests/*.yml
# Each check lists all that fires, so every other instance, site and alert is shown to be quiet.
rule_files:
  - ../alerts.yml
evaluation_interval: 30m

tests:
  - name: worse than persistence for a day, but not slightly, briefly or in a calm
    interval: 5m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x600
      - series: streamcast_squared_error_total{instance="a", site="worse", lead="1h", forecaster="model"}
        values: 0+0.01x600
      - series: streamcast_squared_error_total{instance="a", site="worse", lead="1h", forecaster="persistence"}
        values: 0+0.005x600
      - series: streamcast_scored_forecasts_total{instance="a", site="worse", lead="1h"}
        values: 0+0.5x600
      - series: streamcast_squared_error_total{instance="a", site="slightly", lead="1h", forecaster="model"}
        values: 0+0.0105x600
      - series: streamcast_squared_error_total{instance="a", site="slightly", lead="1h", forecaster="persistence"}
        values: 0+0.01x600
      - series: streamcast_scored_forecasts_total{instance="a", site="slightly", lead="1h"}
        values: 0+0.5x600
      - series: streamcast_squared_error_total{instance="a", site="briefly", lead="1h", forecaster="model"}
        values: 0+0.01x24 0.24+0.004x575
      - series: streamcast_squared_error_total{instance="a", site="briefly", lead="1h", forecaster="persistence"}
        values: 0+0.005x600
      - series: streamcast_scored_forecasts_total{instance="a", site="briefly", lead="1h"}
        values: 0+0.5x600
      - series: streamcast_squared_error_total{instance="a", site="calm", lead="1h", forecaster="model"}
        values: 0+0.00001x600
      - series: streamcast_squared_error_total{instance="a", site="calm", lead="1h", forecaster="persistence"}
        values: 0x600
      - series: streamcast_scored_forecasts_total{instance="a", site="calm", lead="1h"}
        values: 0+0.5x600
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 23h
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 30h
        exp_samples:
          - { labels: '{alertname="StreamcastWorseThanPersistence", instance="a", site="worse"}', value: 1 }

  - name: bands too narrow or too wide, but not in the first week
    interval: 5m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x600
      - series: streamcast_coverage_ratio{instance="a", site="narrow", lead="1h", band="0.8"}
        values: 0.6x600
      - series: streamcast_scored_forecasts_total{instance="a", site="narrow", lead="1h"}
        values: 2000+0.5x600
      - series: streamcast_step_seconds{instance="a", site="narrow"}
        values: 600x600
      - series: streamcast_coverage_ratio{instance="a", site="wide", lead="1h", band="0.8"}
        values: 0.95x600
      - series: streamcast_scored_forecasts_total{instance="a", site="wide", lead="1h"}
        values: 2000+0.5x600
      - series: streamcast_step_seconds{instance="a", site="wide"}
        values: 600x600
      - series: streamcast_coverage_ratio{instance="a", site="honest", lead="1h", band="0.8"}
        values: 0.76x600
      - series: streamcast_scored_forecasts_total{instance="a", site="honest", lead="1h"}
        values: 2000+0.5x600
      - series: streamcast_step_seconds{instance="a", site="honest"}
        values: 600x600
      - series: streamcast_coverage_ratio{instance="a", site="new", lead="1h", band="0.8"}
        values: 0.6x600
      - series: streamcast_scored_forecasts_total{instance="a", site="new", lead="1h"}
        values: 0+0.5x600
      - series: streamcast_step_seconds{instance="a", site="new"}
        values: 600x600
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 23h
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 30h
        exp_samples:
          - { labels: '{alertname="StreamcastBandsMiscalibrated", instance="a", site="narrow"}', value: 1 }
          - { labels: '{alertname="StreamcastBandsMiscalibrated", instance="a", site="wide"}', value: 1 }

  - name: a schedule that costs more than persistence, but not slightly or on few blocks
    interval: 5m
    input_series:
      - series: up{instance="a", job="streamcast"}
        values: 1x700
      - series: streamcast_schedule_cost_total{instance="a", site="costly", schedule="intraday", filed="value"}
        values: 0+20x700
      - series: streamcast_schedule_cost_total{instance="a", site="costly", schedule="intraday", filed="persistence"}
        values: 0+10x700
      - series: streamcast_schedule_scored_blocks_total{instance="a", site="costly", schedule="intraday"}
        values: 0+0.5x700
      - series: streamcast_schedule_cost_total{instance="a", site="slightly", schedule="intraday", filed="value"}
        values: 0+10.5x700
      - series: streamcast_schedule_cost_total{instance="a", site="slightly", schedule="intraday", filed="persistence"}
        values: 0+10x700
      - series: streamcast_schedule_scored_blocks_total{instance="a", site="slightly", schedule="intraday"}
        values: 0+0.5x700
      - series: streamcast_schedule_cost_total{instance="a", site="few", schedule="intraday", filed="value"}
        values: 0+20x700
      - series: streamcast_schedule_cost_total{instance="a", site="few", schedule="intraday", filed="persistence"}
        values: 0+10x700
      - series: streamcast_schedule_scored_blocks_total{instance="a", site="few", schedule="intraday"}
        values: 0+0.05x700
    promql_expr_test:
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 30h
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 48h
        exp_samples:
          - { labels: '{alertname="StreamcastScheduleCostly", instance="a", site="costly"}', value: 1 }
