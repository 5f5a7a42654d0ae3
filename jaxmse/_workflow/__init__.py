"""From traces to a result: settings, windows, `locate` and `simulate`."""
