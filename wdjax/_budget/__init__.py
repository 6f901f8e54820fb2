"""Error budgets: a posterior that is pooled over the choice of models."""
