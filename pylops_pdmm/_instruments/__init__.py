"""All that knows an experiment. Each part is loaded when it is first named."""
