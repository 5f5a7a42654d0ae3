"""report.html: what goes into it. Its markup and scripts are in `_plots/page`."""
