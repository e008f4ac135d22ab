"""The linear algebra and optimisation that folding and combining share."""
