"""Fitting one regression model to one design: what `one_stage`, `mixed` and the first stage of `two_stage` share."""
