"""The probabilistic model: priors and likelihood terms, each written once for every engine."""
