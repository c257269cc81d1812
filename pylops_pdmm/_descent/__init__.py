"""The accelerated steps, which lower any smooth loss with or without a penalty."""
