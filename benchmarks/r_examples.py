"""Mixed models on the data sets that come with R's lme4, glmmTMB, mlmRev and nlme, as they come."""

import io
import shutil
import subprocess
from functools import cache
from typing import NamedTuple

import pandas as pd

from estimators.glmm import MixedModel


class Example(NamedTuple):
    data: str
    formula: str
    family: str = "normal"

    def model(self):
        return MixedModel.from_formula(self.formula, load(self.data), self.family)


# The code was written against these.
REFERENCE = [
    Example("lme4::sleepstudy", "Reaction ~ Days + (Days | Subject)"),
    Example("lme4::sleepstudy", "Reaction ~ Days + (1 | Subject)"),
    Example("lme4::Dyestuff", "Yield ~ 1 + (1 | Batch)"),
    Example("lme4::Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)"),
    Example("mlmRev::Exam", "normexam ~ standLRT + (standLRT | school)"),
    Example(
        "lme4::cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", "binomial"
    ),
    Example("glmmTMB::Salamanders", "count ~ mined + (1 | site)", "negative_binomial"),
]
OTHERS = [
    Example("lme4::sleepstudy", "log(Reaction) ~ Days + I(Days^2) + (Days || Subject)"),
    Example("lme4::Dyestuff2", "Yield ~ 1 + (1 | Batch)"),
    Example("lme4::Pastes", "strength ~ 1 + (1 | batch / cask)"),
    Example("lme4::cake", "angle ~ recipe * factor(temperature) + (1 | recipe:replicate)"),
    Example("nlme::Orthodont", "distance ~ age * Sex + (age | Subject)"),
    Example("nlme::Oxboys", "height ~ poly(age, 2) + (age + I(age^2) | Subject)"),
    Example("nlme::Machines", "score ~ Machine + (0 + Machine | Worker)"),
    Example("nlme::Pixel", "pixel ~ day + I(day^2) + (day | Dog) + (1 | Dog:Side)"),
    Example("nlme::MathAchieve", "MathAch ~ SES * MEANSES + Minority + (SES | School)"),
    Example("mlmRev::Chem97", "score ~ gcsescore + (1 | lea / school)"),
    Example(
        "mlmRev::Contraception", "use ~ age + I(age^2) + urban + (urban | district)", "binomial"
    ),
    Example("lme4::VerbAgg", "r2 ~ Anger + Gender + btype + (1 | id) + (1 | item)", "binomial"),
    Example("glmmTMB::epil2", "y ~ Base * trt + Age + Visit + (Visit | subject)", "poisson"),
    Example(
        "glmmTMB::Owls",
        "SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1 | Nest)",
        "negative_binomial",
    ),
    Example(
        "lme4::grouseticks",
        "TICKS ~ factor(YEAR) + HEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)",
        "poisson",
    ),
    Example(
        "lme4::grouseticks", "TICKS ~ factor(YEAR) + HEIGHT + (1 | BROOD)", "negative_binomial"
    ),
]


def run_r(code):
    return subprocess.run(
        ["Rscript", "-e", code], text=True, capture_output=True, check=True
    ).stdout


@cache
def load(name):
    """A data set, or None if R or its package is absent."""
    if shutil.which("Rscript") is None:
        return None
    package, data = name.split("::")
    try:
        text = run_r(f'data({data}, package = "{package}"); write.csv({data}, row.names = FALSE)')
    except subprocess.CalledProcessError:
        return None
    return pd.read_csv(io.StringIO(text))
