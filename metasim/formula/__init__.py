"""lme4's model formulas: text to a plan, once per cell; plan and data to arrays, once per replicate."""
