"""The stages that turn balance terms into weights, and how each method combines them."""
