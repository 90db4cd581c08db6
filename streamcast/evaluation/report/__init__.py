"""Self-contained HTML reports of a backtest and of a comparison."""
