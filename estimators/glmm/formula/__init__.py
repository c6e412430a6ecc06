"""lme4's formulas. They are computed here by R's rules, and formulaic codes the factors."""
