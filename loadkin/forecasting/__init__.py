"""Training, adapting and forecasting with any method. A run, a backtest and the API all come through here."""
