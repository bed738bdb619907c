"""Twin experiments, sweeps over their settings, the paper's experiment, and experiments in TOML files."""
