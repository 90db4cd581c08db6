"""What happens for each site apart: its engine follows its journal, and forecasts go out."""
