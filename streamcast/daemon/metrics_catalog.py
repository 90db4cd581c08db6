"""Every metric's name and help text. A name that ends in _total is a counter."""

PREFIX = "streamcast_"

_QUANTITY_DESCRIPTIONS = {
    "measured": "The newest interval's measured mean.",
    "forecast": "The newest forecast's mean.",
    "forecast_quantile": "The newest forecast's quantiles.",
    "past_forecast": "The mean that was forecast, one lead earlier, for the newest interval.",
}

DESCRIPTIONS = {
    "build_info": "Always 1; the label gives the version.",
    "broker_connected": "1 while connected to the MQTT broker.",
    "broker_subscribed": "1 while subscribed to the inputs.",
    "stuck_loops": "Loops that have stopped making progress.",
    "queued_messages": "Messages that wait to be stored.",
    "dropped_messages_total": "Messages at QoS 0 that were dropped because the queue was full.",
    "store_writable": "1 while the store accepts writes.",
    "store_errors_total": "Failed operations on the store.",
    "store_size_bytes": "The store's size on disk.",
    "site_info": "Always 1; the labels give the site's model and quantity.",
    "capacity_watts": "The farm's rated power.",
    "step_seconds": "The length of an interval.",
    "lead_seconds": "The time from a forecast's issue to the end of the lead's interval.",
    "status": "1 for the newest forecast's status; stale before the first.",
    "status_reason": "1 for each reason why the newest forecast is less than ok.",
    "input_used": "1 for each input that the newest forecast used.",
    "reporting_ratio": "The share of the farm that reported in the newest interval.",
    "readings_total": "Accepted readings.",
    "rejected_messages_total": "Rejected messages.",
    "forecasts_total": "Issued forecasts.",
    "site_errors_total": "Unexpected failures of the site's loop.",
    "last_reading_timestamp_seconds": "When the last accepted reading arrived.",
    "last_forecast_timestamp_seconds": "When the last forecast was made.",
    "last_refit_timestamp_seconds": "When the model was last refitted.",
    "refit_duration_seconds": "How long the last refit took.",
    "forecast_issued_timestamp_seconds": "The newest forecast's issued_at, in data time.",
    **{
        f"{name}_{quantity}": description
        for quantity in ("power_watts", "wind_speed_meters_per_second")
        for name, description in _QUANTITY_DESCRIPTIONS.items()
    },
    "ramp_probability_ratio": "The newest forecast's chance of a ramp.",
    "member_weight_ratio": "A member's weight in the ensemble.",
    "member_failures_total": "Times that a member failed and was left out.",
    "nmae_ratio": "Mean absolute error over the past week, as a share of capacity.",
    "nrmse_ratio": "Root mean square error over the past week, as a share of capacity.",
    "bias_ratio": "Mean of forecast minus outcome over the past week, as a share of capacity.",
    "skill_ratio": "1 - RMSE / the RMSE of persistence, over the past week.",
    "coverage_ratio": "The share of outcomes within a central band, over the past week.",
    "ramp_brier_skill_ratio": "Brier skill against the base rate, over the past week.",
    "scored_forecasts_total": "Forecasts scored against their outcome.",
    "absolute_error_total": "The sum of absolute errors, as shares of capacity.",
    "squared_error_total": "The sum of squared errors, as shares of capacity.",
    "cumulative_error_ratio": "The sum of forecast minus outcome, as shares of capacity.",
    "outcomes_below_total": "Outcomes below a quantile; a tie counts as the quantile's level.",
    "ramp_scored_total": "Ramp probabilities scored against their outcome.",
    "ramp_events_total": "Ramps among the scored outcomes.",
    "ramp_brier_total": "The sum of squared differences between ramp probability and outcome.",
}
