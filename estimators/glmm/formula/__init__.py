"""lme4's formulas. The bars are read here, and formulaic makes the columns of each part."""
