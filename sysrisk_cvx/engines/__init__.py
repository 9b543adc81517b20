"""The engines, which solve a model and certify the answer. Nothing here is public."""
