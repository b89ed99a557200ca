"""report.html, and its plots as files and as Matplotlib figures."""

EXPORTS = ("tex", "md", "mat")
PLOT_FORMATS = ("png", "pdf", "svg")
